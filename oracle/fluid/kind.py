"""The fluid oracle's entry in the table of kinds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from lyapunov_qkd.display.tables import Percent, Table
from oracle.results.kind import BoundRow, Kind, cost_cell, dearest_links

if TYPE_CHECKING:
    from oracle.fluid.solve import FluidBound
    from oracle.programs.program import Program


class FluidKind(Kind["FluidBound"]):
    """An LP on mean rates: a lower bound on J* in the long run, for any scenario."""

    def solver(self) -> Callable[..., "FluidBound"]:
        from oracle.fluid.solve import fluid_bound

        return fluid_bound

    def program(self) -> Callable[..., "Program"]:
        from oracle.fluid.program import fluid_program

        return fluid_program

    def cost_sentence(self, bound: "FluidBound") -> str:
        text = (
            f"Fluid bound: {bound.cost:.7g} per slot, a lower bound on J* in the long run but not "
            "on a finite run."
        )
        if bound.key_price_per_bit is not None:
            return f"{text} A key bit has the price {bound.key_price_per_bit:.6g}."
        return f"{text} {dearest_links(dict(zip(bound.links, bound.link_prices, strict=True)))}"

    def rows(
        self, with_quotas: Sequence["FluidBound"], free: Sequence["FluidBound"]
    ) -> list[BoundRow]:
        (bound,) = with_quotas
        return [BoundRow(self.name, cost_cell(bound), "lower bound in the long run, with quotas")]

    def tables(self, bound: "FluidBound") -> list[Table]:
        rows = [
            {
                "class": name,
                "OTP (1/s)": rates.otp_per_s,
                "AES (1/s)": rates.aes_per_s,
                "discarded (1/s)": rates.discarded_per_s,
                "price of the quota, dJ/dθ": rates.quota_price,
            }
            for name, rates in bound.classes.items()
        ]
        if not rows:
            return []
        rates_table = Table("fluid-rates", "The fluid LP's rates and prices.", rows, folded=True)
        return [_links_table(bound), rates_table] if len(bound.links) > 1 else [rates_table]


def _links_table(bound: "FluidBound") -> Table:
    rows = [
        {
            "link": name,
            "mean supply (bit/s)": link.supply_bps,
            "load": Percent(link.key_use_bps / link.supply_bps) if link.supply_bps else None,
            "price of a key bit": link.key_price_per_bit,
        }
        for name, link in bound.links.items()
    ]
    caption = (
        "The links in the fluid LP. One more bit a slot on a link lowers the bound by at most its "
        "price."
    )
    return Table("fluid-links", caption, rows)


KIND = FluidKind(name="fluid", holds_for="scheduler in the long run", per_run=False, rank=10)
