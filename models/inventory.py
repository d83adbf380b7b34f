"""Puterman's inventory example."""

from dpsolve import Chance, Decision, Model, System


class Inventory(Model):
    capacity: int = 3
    order_cost: float = 4
    unit_cost: float = 2
    holding: float = 1
    price: float = 8

    def define(self):
        order = Decision("order", lambda s: range(self.capacity - s.stock + 1), self.order)
        demand = Chance({0: 0.25, 1: 0.5, 2: 0.25}, self.sell)
        return System(start={"stock": 0}, rewards=["sales", "expenses"], stages=[order, demand])

    def order(self, s, units, tally):
        s.stock += units
        tally.expenses -= self.order_cost * (units > 0) + self.unit_cost * units
        tally.expenses -= self.holding * s.stock

    def sell(self, s, demand, tally):
        sold = min(demand, s.stock)
        s.stock -= sold
        tally.sales += self.price * sold
