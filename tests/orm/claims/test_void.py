"""A row of the application whose number is made void."""

import pytest

import sequencer
from tests.orm.shops import inside

ORDER = ("order", 1)


@inside("django")
def test_a_row_is_numbered_again_once_its_column_is_empty(shop):
    invoice = shop.models.Invoice.objects.create(tenant=shop.tenant)
    shop.documents.void(shop.tenant, "invoice", invoice.number, reason="wrong customer")
    invoice.save()
    assert invoice.number == "INV-1"
    with shop.atomic():
        shop.models.Invoice.objects.filter(pk=invoice.pk).update(number=None)
        invoice.save()
    bound = shop.documents.find_by_object(shop.tenant, ("djangoshop.invoice", invoice.pk))
    assert (invoice.number, bound.value) == ("INV-2", "INV-2")
    assert shop.statuses() == ["void", "committed"]


@inside("django", "sqlalchemy")
def test_a_rollback_of_the_new_number_does_not_bring_the_void_one_back(shop):
    shop.sell(object_ref=ORDER)
    shop.documents.void(shop.tenant, "invoice", "INV-1", reason="wrong customer")
    with shop.rolled_back():
        assert shop.issue(object_ref=ORDER).value == "INV-2"
        with pytest.raises(sequencer.DocumentRefused, match=r"not settled yet.*documents reclaim"):
            shop.documents.void(shop.tenant, "invoice", "INV-2", reason="too early")
    assert shop.sell(object_ref=ORDER) == "INV-2"
    assert shop.statuses() == ["void", "committed"]
