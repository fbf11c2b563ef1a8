"""With a lost log, an older log and wrong verdicts, no two invoices share a number."""

import pytest

from chaos.on_fence import OnFence
from chaos.stage import play

pytestmark = pytest.mark.servers


class WithoutTheFence(OnFence):
    """Each number's row is gone at once, and only wrong verdicts are given."""

    def __init__(self, stack, random):
        super().__init__(stack, random)
        self.faults = self.faults[-1:]
        self._server.sql("""
            CREATE FUNCTION forget() RETURNS trigger LANGUAGE plpgsql
                AS 'BEGIN NEW.id = ''w'' || left(md5(random()::text), 31); RETURN NEW; END';
            CREATE TRIGGER forget BEFORE INSERT ON sequencer_claim
                FOR EACH ROW WHEN (NEW.kind = 'number') EXECUTE FUNCTION forget()""")

    def _clashes(self):
        repeats = "SELECT count(*) - count(DISTINCT (tenant, counter)) FROM invoice"
        return self._server.sql(repeats)[0][0]


def played(kind):
    return play(kind, seed=1, numbers=1, faults=1, patience_seconds=60, tell=print)


def test_the_fence_holds_through_each_fault():
    result = played(OnFence)
    assert [len(times) for times in result.resumes.values()] == [1, 1, 1]
    assert result.audit.acknowledged
    assert not result.audit.violations, result.audit.examples


def test_without_the_fence_the_audit_finds_a_repeat():
    assert list(played(WithoutTheFence).audit.violations) == ["repeated"]
