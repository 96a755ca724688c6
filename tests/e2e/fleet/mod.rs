//! Whole fleets, driven as an operator would.
