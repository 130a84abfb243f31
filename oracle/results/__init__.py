"""What every oracle gives: a bound, its certificate, and a description of its kind."""
