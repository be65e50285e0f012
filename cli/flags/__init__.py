"""The commands' flags. They import nothing heavy, so --help is quick."""
