"""One module for each part of the paper. A test maps a `SystemUnderTest` to `Evidence`."""
