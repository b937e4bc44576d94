"""From a problem, a source of scenarios and cases to risks, bounds and advice. docs/architecture.md traces a call."""
