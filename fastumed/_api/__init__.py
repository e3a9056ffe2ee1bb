"""The entry points: arguments in, a layout made, a result out."""
