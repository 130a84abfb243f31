"""Tables, the style of plots, and progress. Nothing here knows a scenario."""
