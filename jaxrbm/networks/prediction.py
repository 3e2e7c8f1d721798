import numpy as np
from typing import NamedTuple
from jaxrbm.networks.findings import *


def exact_stations(net):
    return np.ones(net.dim, bool)


def factors(net, w):
    return np.ones(net.dim)


def predict(net, results):
    return None
