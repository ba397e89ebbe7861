"""From findings to alerts that fire once, grow graver and resolve."""
