"""The paper's evaluation, run again, with each of its claims set beside what is measured."""
