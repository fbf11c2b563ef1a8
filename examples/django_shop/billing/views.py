from django.contrib import admin
from django.core.exceptions import BadRequest
from django.http import JsonResponse
from django.urls import path
from django.views.decorators.http import require_POST

from billing.models import Invoice


@require_POST
def create_invoice(request):
    invoice = Invoice.objects.create(org_id=request.POST["org"], total=int(request.POST["total"]))
    if invoice.total <= 0:  # Checked late, to show that the rollback gives the number back.
        raise BadRequest("the total must be above 0")
    return JsonResponse({"number": invoice.number}, status=201)


urlpatterns = [path("invoices", create_invoice), path("admin/", admin.site.urls)]
