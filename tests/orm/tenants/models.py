from django_tenants.models import TenantMixin


class Client(TenantMixin):
    pass
