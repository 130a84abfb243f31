"""The links that are sized."""

from analysis.sizing.axes import chosen_links as chosen_links
