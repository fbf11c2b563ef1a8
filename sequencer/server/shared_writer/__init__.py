"""The process behind `shared_writer=True`: a server that its clients start, and that ends itself.

The clients' side is `sequencer.api.shared_writer`.
"""
