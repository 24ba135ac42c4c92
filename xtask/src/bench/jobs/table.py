"""Summarises a small table with pandas."""
import pandas

sales = pandas.DataFrame({"shop": list("abcab"), "amount": [3, 1, 4, 1, 5]})
print(sales.groupby("shop").amount.sum().to_csv())
