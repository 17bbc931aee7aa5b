"""Which of a borehole's eight inputs drive its flow? Sobol' indices from 256 simulator calls."""

import jax
import numpy as np

import jnis

INPUTS = {
    "well radius": jnis.TruncatedNormal(0.1, 0.0162, 0.05, 0.15),
    "radius of influence": jnis.LogNormal(7.71, 1.0),
    "upper transmissivity": jnis.Uniform(63_070, 115_600),
    "upper head": jnis.Triangular(990, 1050, 1110),
    "lower transmissivity": jnis.Uniform(63.1, 116),
    "lower head": jnis.Triangular(700, 760, 820),
    "length": jnis.Uniform(1120, 1680),
    "conductivity": jnis.Uniform(9855, 12_045),
}


def flow(x: np.ndarray) -> float:
    """In m³ a year, after Harper and Gupta (1983). It stands for a simulator."""
    well, reach, upper, upper_head, lower, lower_head, length, conductivity = x
    resistance = np.log(reach / well) * (1 / upper + 1 / lower) + 2 * length / (
        well**2 * conductivity
    )
    return 2 * np.pi * (upper_head - lower_head) / resistance


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    simulator = jnis.from_numpy(flow, batched=False, shape=())
    found = jnis.sobol_indices(simulator, list(INPUTS.values()), key=0, n=256)
    print(found.summary())
    figure = jnis.plot.indices(found, list(INPUTS))
