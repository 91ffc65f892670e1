"""The parts that measure the disk cache. docs/performance.md describes their method."""
