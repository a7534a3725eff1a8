package timeline

import (
	"testing"
	"time"
)

func TestPositionsFindTheirLastCommonPoint(t *testing.T) {
	first := Lineage{{ID: 1, Term: 1, First: 1}}
	second, rival := first.With(Epoch{ID: 2, Term: 2, First: 11}), first.With(Epoch{ID: 3, Term: 2, First: 9})
	long := second
	for i := range Point(MaxEpochs - 1) {
		long = long.With(Epoch{ID: ID(100 + i), Term: 2, First: 100 + i})
	}
	at := func(l Lineage, p Point) Position { return Position{Lineage: l, Point: p, Stamp: Stamp(p)} }
	for name, c := range map[string]struct {
		a, b     Position
		common   Point
		includes bool
	}{
		"an empty mirror":               {at(first, 5), Position{}, 0, true},
		"a mirror that is behind":       {at(first, 5), at(first, 3), 3, true},
		"a mirror that is ahead":        {at(first, 5), at(first, 7), 5, false},
		"an idle old primary":           {at(second, 20), at(first, 10), 10, true},
		"an old primary that wrote on":  {at(second, 20), at(first, 12), 10, false},
		"the oldest epoch remembered":   {at(long, 5000), at(second, 50), 50, true},
		"an epoch that is forgotten":    {at(long, 5000), at(first, 5), 0, false},
		"two promotions":                {at(second, 20), at(rival, 15), 8, false},
		"one number, and another batch": {at(first, 5), Position{Lineage: first, Point: 5, Stamp: 99}, 5, false},
	} {
		if Common(c.a, c.b) != c.common || Common(c.b, c.a) != c.common || c.a.Includes(c.b) != c.includes {
			t.Errorf("%s: common point %d, includes %v", name, Common(c.a, c.b), c.a.Includes(c.b))
		}
	}
}

func TestStampsRiseWhenTheClockStepsBack(t *testing.T) {
	now := time.Unix(1000, 0)
	first := Stamp(0).Next(now)
	if second := first.Next(now.Add(-time.Hour)); !first.Time().Equal(now) || second <= first {
		t.Errorf("the stamps are %d and %d", first, second)
	}
}
