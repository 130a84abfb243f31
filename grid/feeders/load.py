"""Get a feeder by name or from a file."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import pandapower.networks

from grid.feeders.feeder import Feeder, SourceCheck, build_feeder
from grid.feeders.flow import TAP_CONTROLLERS
from grid.feeders.matpower import read_matpower
from grid.feeders.opendss.read import read_opendss
from grid.feeders.pandapower_json import read_pandapower_json
from grid.feeders.solving import Net, quietly
from lyapunov_qkd.errors import InputError
from lyapunov_qkd.scenario.grid import FeederFile, FeederFormat
from lyapunov_qkd.scenario.messages import suggest


def _ieee33() -> Feeder:
    with quietly():
        net = pandapower.networks.case33bw()
    net.bus["name"] = [str(bus + 1) for bus in net.bus.index]  # the literature counts from 1
    return build_feeder(net, "ieee33")


def _ieee123() -> Feeder:
    feeder = read_opendss(Path(__file__).with_name("ieee123.dss"), str.upper)
    input_kw, loss_kw = 3620.498, 95.611
    check = SourceCheck(
        "the published solution", input_kw, loss_kw, feeder.base.input_kw - input_kw
    )
    # Phase A of the head is at 95% without DERs, so a larger fleet crowds into a few buses.
    return replace(feeder, name="ieee123", source_check=check, largest_default_kw=1100.0)


BUILT_IN: dict[str, Callable[[], Feeder]] = {"ieee33": cache(_ieee33), "ieee123": cache(_ieee123)}
FORMAT_OF_SUFFIX: dict[str, FeederFormat] = {
    ".json": "pandapower",
    ".m": "matpower",
    ".mat": "matpower",
    ".dss": "opendss",
}
_READERS: dict[FeederFormat, Callable[[Path], Feeder]] = {
    "pandapower": read_pandapower_json,
    "matpower": read_matpower,
    "opendss": read_opendss,
}


def load_feeder(source: str | Path | FeederFile) -> Feeder:
    """Read a feeder, check it, and solve its base case.

    Parameters
    ----------
    source : str or Path
        ``"ieee33"``, ``"ieee123"``, or a file of pandapower (.json), MATPOWER (.m or .mat) or
        OpenDSS (.dss). A scenario's ``grid.feeder`` works too.

    Returns
    -------
    Feeder
        The network, with its AC power flow without DERs.

    Raises
    ------
    InputError
        If the file cannot be read, or the network is not connected or has no solution.

    Examples
    --------
    >>> from grid import load_feeder
    >>> round(load_feeder("ieee33").base.loss_kw, 1)
    202.7
    """
    if isinstance(source, FeederFile):
        return _read(source.file, source.format)
    if isinstance(source, str) and source.lower() in BUILT_IN:
        return BUILT_IN[source.lower()]()
    path = Path(source).expanduser()
    if not path.is_file():
        mend = suggest(str(source), BUILT_IN)
        raise InputError(f"'{source}' is neither a feeder's name nor a file; {mend}")
    return _read(path, None)


def feeder_from_net(net: Net, name: str = "feeder") -> Feeder:
    """Make a feeder from a pandapower network in memory.

    Parameters
    ----------
    net : pandapower.pandapowerNet
        The network. It is copied, and so left as it is.
    name : str, default "feeder"
        The name that results and errors show.

    Returns
    -------
    Feeder
        The checked network, with its AC power flow without DERs.

    Examples
    --------
    >>> from pandapower.networks import case33bw
    >>> from grid import feeder_from_net
    >>> len(feeder_from_net(case33bw()).bus_names)
    33
    """
    active = net.controller.object[net.controller.in_service.to_numpy(bool)]
    taps = [vars(each) for each in active if type(each).__name__ in TAP_CONTROLLERS]
    return build_feeder(copy.deepcopy(net), name, controllers=taps)


def _read(path: Path, file_format: FeederFormat | None) -> Feeder:
    suffix = path.suffix.lower()
    if suffix in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path.name}: a pickle can run code, so it is never loaded. "
            "Save the network with pandapower.to_json."
        )
    file_format = file_format or FORMAT_OF_SUFFIX.get(suffix)
    if file_format is None:
        raise InputError(
            f"{path.name}: a feeder file ends in {', '.join(FORMAT_OF_SUFFIX)}. "
            f"Rename it, or set grid.feeder.format to one of {', '.join(_READERS)}."
        )
    return _READERS[file_format](path)
