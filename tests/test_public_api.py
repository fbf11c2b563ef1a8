"""What `sequencer.__all__` offers is whole, typed and described."""

import sequencer


def test_every_exported_error_is_a_sequencer_error_with_a_code_of_its_own():
    exported = [getattr(sequencer, name) for name in sequencer.__all__]
    errors = [each for each in exported if isinstance(each, type) and issubclass(each, Exception)]
    assert all(issubclass(error, sequencer.SequencerError) for error in errors)
    assert len({error.code for error in errors}) == len(errors)
