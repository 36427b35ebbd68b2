"""`mx.resynthesize`, for a release of a business panel or of any other census."""

from collections.abc import Mapping

import xarray as xr

from mixarray.business.panel import model_of_employment
from mixarray.business.panel_resynthesis import resynthesize_panel
from mixarray.core.dims import IMPLICATE, NEST, check_dataset
from mixarray.core.errors import MixarrayError
from mixarray.core.provenance import describe_call, passed_on
from mixarray.core.rules import stated_rule
from mixarray.core.seeds import Seed
from mixarray.imputation.planning.shared_arguments import Method
from mixarray.imputation.recorded_synthesis import synthesized_again
from mixarray.io.atomic import PathLike
from mixarray.io.store.saving import check_destination, load, save


def resynthesize(
    release: xr.Dataset,
    *,
    seed: Seed = None,
    methods: Mapping[str, Method] | None = None,
    output: PathLike | None = None,
) -> xr.Dataset:
    """Repeat a census's synthesis on each of its implicates, to measure the error of an estimate.

    B/m measures only how far Q̄ lies from the synthesizer's expectation. The confidential value
    lies off that expectation too, unless the models condition on it. Here each implicate i plays
    the confidential data, and is synthesized m times by the models in `attrs["models"]`. With eᵢ
    the mean estimate of those less its own, T = mean(eᵢ²) on m degrees of freedom.

    It cannot see structure in the confidential data that the models lack, such as a real
    difference between groups that they ignore, because no implicate has that structure.

    Args:
        release: The m implicates that `synthesize` or `business.synthesize` made, partially and in
            one stage. Nothing confidential is needed. A lazy release gives a lazy result.
        seed: Makes the result repeatable.
        methods: {variable: method} in place of the recorded ones, as for a maker's own `Model`.
        output: A .nc or .zarr path. The m² data sets are streamed to it, and opened lazily.

    Returns:
        Data over `nest`, the release's implicate, and `implicate`, its re-syntheses. They have no
        rule. Pass them to `tabulate` as `resynthesized`, or their estimates to `pool`.

    >>> import mixarray as mx, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(1)
    >>> firms = pd.DataFrame({"town": np.arange(400) % 4, "sales": rng.normal(size=400)})
    >>> release = mx.synthesize(firms, ["sales"], ignore="town", population=True, seed=1)
    >>> again = mx.resynthesize(release, seed=2)
    >>> mx.tabulate(release, "mean(sales)", by="town", resynthesized=again).df.values.ravel()
    array([5., 5., 5., 5.])
    """
    check_dataset(release, "release", "mx.synthesize or mx.read")
    rule = stated_rule(release.attrs)
    if NEST in release.dims or (rule and rule.stages != ("partial",)):
        raise MixarrayError(
            "Only a partial synthesis in one stage can be repeated, and these data are "
            f"{rule.data if rule else 'in nests'}. Pool them under their own rule."
        )
    if (m := release.sizes.get(IMPLICATE, 1)) < 2:
        raise MixarrayError("Give the release with all its implicates, and at least 2.")
    if not isinstance(methods, Mapping | None):
        raise MixarrayError(f"methods maps variables to their methods, not {methods!r}.")
    attrs = {"history": passed_on(release.attrs, describe_call("resynthesize"))["history"]}
    if model_of_employment(release):
        if methods:
            raise MixarrayError("A business panel is drawn by its recipe. Leave out methods.")
        return resynthesize_panel(release, m, attrs, output, seed)
    if output is not None:
        check_destination(output)
        release = release if release.chunks else release.chunk()
    again = synthesized_again(release, methods or {}, rule is None or rule.population, seed)
    again.attrs = attrs
    if output is None:
        return again
    save(again, output)
    return load(output, chunks="auto")
