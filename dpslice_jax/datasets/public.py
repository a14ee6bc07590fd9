"""Small public data sets, each with its credit."""

from importlib import resources

import numpy as np

from dpslice_jax.data.dataset import Dataset


def _read(name: str) -> tuple[tuple[str, ...], np.ndarray]:
    lines = resources.files("dpslice_jax.datasets").joinpath(name).read_text().splitlines()
    cells = np.array([line.split(",") for line in lines])
    return tuple(cells[0].tolist()), cells[1:]


def galaxies() -> Dataset:
    """Velocities of 82 galaxies in Corona Borealis, in 1000 km/s.

    The 78th value is 26.690, as in MASS, whose manual notes that the survey has 26.960.

    Returns:
        A `Dataset` whose data is (82,).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.galaxies().data.min().item()
        9.172
    """
    columns, cells = _read("galaxies.csv")
    credit = (
        "Postman, Huchra and Geller (1986), Astronomical Journal 92, 1238-1247; Roeder (1990), "
        "JASA 85, 617-624. From the R package MASS, by Venables and Ripley."
    )
    return Dataset(cells[:, 0].astype(float) / 1000, columns, None, credit)


def faithful() -> Dataset:
    """The length of 272 eruptions of Old Faithful and the wait for the next, in minutes.

    Returns:
        A `Dataset` whose data is (272, 2).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.faithful().columns
        ('eruptions', 'waiting')
    """
    columns, cells = _read("faithful.csv")
    credit = (
        "Härdle (1991), Smoothing Techniques with Implementation in S; Azzalini and Bowman "
        "(1990), Applied Statistics 39, 357-365. From R's datasets package."
    )
    return Dataset(cells.astype(float), columns, None, credit)


def penguins() -> Dataset:
    """Four measurements of 342 Palmer penguins, with the species as labels.

    The source's two penguins with no measurements are left out.

    Returns:
        A `Dataset` whose data is (342, 4).

    Example:
        >>> import dpslice_jax as dp
        >>> sorted(set(dp.datasets.penguins().labels.tolist()))
        ['Adelie', 'Chinstrap', 'Gentoo']
    """
    columns, cells = _read("penguins.csv")
    credit = (
        "Collected and labelled by K. Gorman and Palmer Station Antarctica LTER; Gorman, Williams "
        "and Fraser (2014), PLoS ONE 9(3), e90081. From the R package palmerpenguins, by Horst, "
        "Hill and Gorman (CC0)."
    )
    return Dataset(cells[:, :-1].astype(float), columns[:-1], cells[:, -1], credit)


def motorcycle() -> Dataset:
    """The acceleration of a head, in g, at 133 times in milliseconds after a simulated crash.

    Returns:
        A `Dataset` whose data is (133, 2).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.motorcycle().columns
        ('times', 'accel')
    """
    columns, cells = _read("motorcycle.csv")
    credit = (
        "Schmidt, Mattern and Schüler (1981); Silverman (1985), JRSS B 47, 1-52. From the R "
        "package MASS, by Venables and Ripley."
    )
    return Dataset(cells.astype(float), columns, None, credit)


def rat_tumours() -> Dataset:
    """The rats with a tumour, and all the rats, in the control groups of 71 experiments.

    Returns:
        A `Dataset` whose data is (71, 2).

    Example:
        >>> import dpslice_jax as dp
        >>> dp.datasets.rat_tumours().columns
        ('tumours', 'rats')
    """
    columns, cells = _read("rat_tumours.csv")
    return Dataset(cells.astype(float), columns, None, "Tarone (1982), Biometrics 38, 215-220.")
