from django.contrib import admin

from billing.models import Invoice


@admin.register(Invoice)
class InvoiceAdmin(admin.ModelAdmin):
    list_display = ("number", "org_id", "date", "total")
    readonly_fields = ("number",)
    search_fields = ("number",)
