//! The bus, the reconciler and its release sources.
