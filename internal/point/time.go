package point

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"rmirror/internal/units"
)

var (
	// calendar matches a day, a time of day and a zone, of which one of the first two must be there.
	calendar = regexp.MustCompile(`(?i)^(?:(\d{4}-\d\d-\d\d|today|yesterday)(?:[ T]|$))?(?:(\d\d?:\d\d)(:\d\d(?:\.\d{1,9})?)? ?([a-z]{1,5}|[+-]\d\d(?::?\d\d)?)?)?$`)
	longUnit = regexp.MustCompile(`(s)ec(?:ond)?s?|(m)in(?:ute)?s?|(h)(?:ou)?rs?|(d)ays?`)
)

// parseTime returns the instants that text may mean: none if it does not look like a time.
func parseTime(text string, now time.Time) ([]time.Time, error) {
	lower := strings.ToLower(text)
	if lower == "now" {
		return []time.Time{now}, nil
	}
	if age, found := strings.CutSuffix(lower, " ago"); found {
		duration, err := units.ParseDuration(longUnit.ReplaceAllString(age, "$1$2$3$4"))
		return []time.Time{now.Add(-duration)}, err
	}
	parts := calendar.FindStringSubmatch(text)
	if parts == nil || parts[1]+parts[2] == "" {
		return nil, nil
	}
	day, clock, zone := strings.ToLower(parts[1]), cmp.Or(parts[2], "00:00")+cmp.Or(parts[3], ":00"), strings.ToUpper(parts[4])
	location, abbreviation := parseZone(zone, now.Location())
	on := func(day string) ([]time.Time, error) {
		wall, err := time.Parse(time.DateTime, day+" "+clock)
		if err != nil {
			return nil, fmt.Errorf("there is no such date or time as %q", text)
		}
		// Points are shown to the millisecond, and a time that was shown must find its point.
		if len(parts[3]) == len(":05.000") {
			wall = wall.Add(time.Millisecond - 1)
		}
		times := readings(wall, location, abbreviation)
		if len(times) == 0 {
			return nil, fmt.Errorf("this machine is not in the zone %s at that time; write its offset, such as +01:00", zone)
		}
		return times, nil
	}
	year, month, date := now.In(location).Date()
	daysAgo := func(days int) string {
		return time.Date(year, month, date-days, 0, 0, 0, 0, time.UTC).Format(time.DateOnly)
	}
	switch day {
	case "today":
		return on(daysAgo(0))
	case "yesterday":
		return on(daysAgo(1))
	case "": // the last time that the clock showed it
		times, err := on(daysAgo(0))
		if times = slices.DeleteFunc(times, now.Before); len(times) == 0 && err == nil {
			return on(daysAgo(1))
		}
		return times, err
	}
	return on(day)
}

// parseZone returns a zone, and for the local one the abbreviation that it must have, if any.
func parseZone(zone string, local *time.Location) (_ *time.Location, abbreviation string) {
	if zone == "Z" || zone == "UTC" || zone == "GMT" {
		return time.UTC, ""
	}
	for _, layout := range []string{"-07:00", "-0700", "-07"} {
		if t, err := time.Parse(layout, zone); err == nil {
			_, offset := t.Zone()
			return time.FixedZone("", offset), ""
		}
	}
	return local, zone
}

// readings returns the instants at which a zone's clocks show a time, which is given as
// if in UTC. One that they skip has both the readings that it might have had.
func readings(wall time.Time, zone *time.Location, abbreviation string) []time.Time {
	var shown, skipped []time.Time
	for _, near := range []time.Duration{-24 * time.Hour, 24 * time.Hour} {
		name, offset := wall.Add(near).In(zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		if abbreviation != "" && !strings.EqualFold(name, abbreviation) || slices.ContainsFunc(shown, t.Equal) {
			continue
		}
		if _, actual := t.Zone(); actual == offset {
			shown = append(shown, t)
		} else {
			skipped = append(skipped, t)
		}
	}
	if len(shown) > 0 {
		return shown
	}
	slices.SortFunc(skipped, time.Time.Compare)
	return skipped
}
