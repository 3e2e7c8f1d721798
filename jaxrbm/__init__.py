from jaxrbm import families
from jaxrbm.model.rbm import RBM
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.paper import RandomizedMLMC
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.sweeps.sweep import sweep
from jaxrbm.estimators.simulate import simulate
