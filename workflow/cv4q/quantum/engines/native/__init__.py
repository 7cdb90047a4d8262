"""The native engine. docs/engine.md explains how its parts fit together."""
