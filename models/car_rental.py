from dpsolve import Chance, Decision, Distribution, Model, System


class CarRental(Model):
    max_cars: int = 20
    max_move: int = 5

    def define(self):
        stages = [Decision("move", self.moves, self.move)]
        for i, (requests, returns) in enumerate([(3, 3), (4, 2)]):
            stages.append(Chance(Distribution.poisson(requests), self.rent, index=i))
            stages.append(Chance(Distribution.poisson(returns), self.take_back, index=i))
        return System(start={"cars": [0, 0]}, rewards=["rent", "moving"], stages=stages)

    def moves(self, s):
        return range(-min(s.cars[1], self.max_move), min(s.cars[0], self.max_move) + 1)

    def move(self, s, count, tally):
        s.cars = [min(s.cars[0] - count, self.max_cars), min(s.cars[1] + count, self.max_cars)]
        tally.moving -= 2 * abs(count)

    def rent(self, s, requests, tally, i):
        tally.rent += 10 * min(requests, s.cars[i])
        s.cars[i] = max(s.cars[i] - requests, 0)

    def take_back(self, s, returns, tally, i):
        s.cars[i] = min(s.cars[i] + returns, self.max_cars)
