"""The structure of a model: its graph as linear rows over columns, one for each nonlinear term.

A column is a variable, a linear form, a product of two columns, or a curve of one. Whatever else
the graph has is an opaque column, of which only its enclosure is known. For every point that is
feasible and has a value, the columns' values there meet every row and every relation. So bounds on
the lifted model are bounds on the model.
"""
