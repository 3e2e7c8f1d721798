"""An earlier name of `jaxrbm.queues`. Only a pickle of an earlier release imports it."""

from jaxrbm import legacy

legacy.alias_network_modules()
