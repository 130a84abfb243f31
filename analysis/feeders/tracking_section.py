"""Where analysis.studies still finds this."""

from analysis.feeders.section import tracking_section

__all__ = ["tracking_section"]
