"""The native engine. docs/performance.md explains how its parts fit together."""
