"""The field looks at its own table, for the rows that the fence has never seen."""

from datetime import date
from unittest.mock import patch

import pytest
from django.core import checks

import sequencer
from sequencer.django import own_rows
from tests.orm.claims.test_fence import warnings
from tests.orm.shops import inside

in_django = inside("django")
DAY = date(2025, 3, 1)


def old_rows(model, *numbers, **columns):
    model.objects.bulk_create([model(number=number, **columns) for number in numbers])


@inside("django", cases=[("field",), ("issue",)])
def test_rows_from_before_the_field_are_refused_with_the_remedy(shop, way):
    def take():
        if way == "issue":
            return shop.sell()
        return shop.models.Invoice.objects.create(tenant=shop.tenant).number

    old_rows(shop.models.Unique, "INV-7", tenant=shop.tenant)  # Another model of the series.
    for _ in range(2):
        with pytest.raises(sequencer.LogMismatch, match=r"Unique \d+ has the number INV-7.*adopt"):
            take()
    assert shop.statuses() == []
    shop.documents.import_counter(shop.tenant, "invoice", 7, reason="moving in")
    assert take() == "INV-8"


@in_django
def test_a_number_that_was_only_released_does_not_begin_the_period(shop):
    with shop.rolled_back():
        shop.issue()
    old_rows(shop.models.Invoice, "INV-1", tenant=shop.tenant)
    with pytest.raises(sequencer.LogMismatch, match="INV-1"):
        shop.models.Invoice.objects.create(tenant=shop.tenant)


@in_django
def test_numbers_of_another_format_period_or_tenant_hold_up_nothing(shop):
    org, other = (shop.models.Org.objects.create() for _ in range(2))
    drafts = shop.models.Draft
    old_rows(drafts, "2024-1", "2025-01", "2025-1a", "2025/1", "%", org=org, date=DAY)
    old_rows(drafts, "2025-1", org=other, date=DAY)
    assert drafts.objects.create(org=org, date=DAY, final=True).number == "2025-1"
    for owner, day in [(other, DAY), (org, date(2024, 1, 1))]:
        with pytest.raises(sequencer.LogMismatch, match=f"{day.year}-1"):
            drafts.objects.create(org=owner, date=day, final=True)


@in_django
def test_numbers_below_the_series_first_hold_up_nothing(shop):
    shop.documents.define(shop.tenant, "invoice", format="INV-{0}", first=8)
    old_rows(shop.models.Invoice, "INV-7", tenant=shop.tenant)
    assert shop.models.Invoice.objects.create(tenant=shop.tenant).number == "INV-8"


@in_django
def test_a_row_that_another_saves_during_the_look_is_no_alarm(shop):
    def matching_late(rows, *arguments):
        patcher.stop()
        shop.models.Invoice.objects.create(tenant=shop.tenant)
        return rows.matching(*arguments)

    patcher = patch.object(own_rows.TenantRows, "matching", matching_late)
    patcher.start()
    assert shop.models.Invoice.objects.create(tenant=shop.tenant).number == "INV-2"


@in_django
def test_a_number_typed_ahead_is_passed_over_where_a_constraint_finds_it(shop):
    invoices = shop.models.Unique.objects
    invoices.create(tenant=shop.tenant)
    invoices.create(tenant=shop.tenant, number="INV-2")
    invoices.create(tenant=shop.tenant + "2", number="INV-3")
    with warnings() as logged:
        assert invoices.create(tenant=shop.tenant).number == "INV-3"
    assert ["INV-2" in line for line in logged] == [True]
    assert shop.statuses() == ["committed"] * 3


@in_django
def test_where_each_year_prints_the_same_numbers_a_rows_date_decides(shop):
    def create(year):
        return dated.objects.create(owner=shop.tenant, date=date(year, 3, 1)).number

    dated = shop.models.Dated
    old_rows(dated, "S-1", "S-2", owner=shop.tenant, date=date(2024, 1, 1))
    old_rows(dated, "S-1", owner="another", date=DAY)
    assert [create(2025), create(2025)] == ["S-1", "S-2"]
    old_rows(dated, "S-3", owner=shop.tenant, date=DAY)
    with warnings():
        assert create(2025) == "S-4"
    with pytest.raises(sequencer.LogMismatch, match="period 2024"):
        create(2024)


@in_django
def test_a_check_warns_of_a_number_without_a_unique_constraint(shop):
    warned = {each.obj.model for each in checks.run_checks() if each.id == "sequencer.W001"}
    assert shop.models.Invoice in warned
    assert not warned & {shop.models.Unique, shop.models.Dated}


@inside("django", cases=[("{YYYY}-{MM}-{0}", "series"), ("S-{0}", "period")])
def test_a_period_that_goes_on_from_another_reset_is_no_alarm(shop, format, within):
    for counter, reset in enumerate(["monthly", "yearly"], 1):
        shop.documents.define(
            shop.tenant, "short", format=format, reset=reset, unique_within=within
        )
        row = shop.models.Dated.objects.create(owner=shop.tenant, date=DAY)
        assert row.number.endswith(f"-{counter}")


@in_django
def test_the_rows_of_the_last_fiscal_year_are_no_alarm(shop):
    def create(day):
        return shop.models.Dated.objects.create(owner=shop.tenant, date=day).number

    fiscal = {"reset": "fiscal_yearly", "fiscal_year_start_month": 4}
    shop.documents.define(shop.tenant, "short", format="{YYYY}{MM}-{0}", **fiscal)
    assert [create(DAY), create(date(2025, 4, 1))] == ["202503-1", "202504-1"]
    old_rows(shop.models.Dated, "202701-1", owner=shop.tenant, date=date(2027, 1, 1))
    with pytest.raises(sequencer.LogMismatch, match="202701-1"):
        create(date(2026, 4, 1))


@in_django
def test_a_look_that_was_rolled_back_to_a_savepoint_is_made_again(shop):
    with shop.atomic():
        with shop.rolled_back():
            shop.models.Invoice.objects.create(tenant=shop.tenant)
        old_rows(shop.models.Invoice, "INV-1", tenant=shop.tenant)
        with pytest.raises(sequencer.LogMismatch, match="INV-1"):
            shop.models.Invoice.objects.create(tenant=shop.tenant)
