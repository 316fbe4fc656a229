"""Many solves of one scenario: sweeps, sizing a budget, and fleets of sites."""
