from dpslice_jax.posterior.draws import Draws


class Posterior:
    def __init__(self, draws, family, units, table):
        self.__dict__.update(draws._asdict())
