//! The list of the native APIs that the gateway serves.
