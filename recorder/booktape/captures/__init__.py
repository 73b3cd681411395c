"""The capture format, a text form of the journal that `import` reads and `export` writes."""
