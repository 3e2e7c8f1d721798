from jaxrbm import families
from jaxrbm.model.rbm import RBM
