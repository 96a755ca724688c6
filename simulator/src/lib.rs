//! A seeded simulation of the nixfleet planner and agents.
