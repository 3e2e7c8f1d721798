"""The earlier name of `jaxrbm.queues`, under which pickled models and results find their classes."""

import sys

from jaxrbm.queues.models import network, shop
from jaxrbm.queues.questions import design
from jaxrbm.queues.records import findings, steps

_MOVED = {"network": network, "shop": shop, "design": design, "findings": findings, "products": steps}
sys.modules.update({f"{__name__}.{name}": module for name, module in _MOVED.items()})
