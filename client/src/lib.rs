//! Crash-safe locks and leader election for unrelated Linux processes.
