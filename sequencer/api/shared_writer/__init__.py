"""`shared_writer=True`: the processes of a machine share a server that they start on demand.

This is their side. The writer's side is `sequencer.server.shared_writer`.
"""
