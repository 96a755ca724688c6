//! The fleet file, as users write it.
