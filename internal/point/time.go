package point

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"rmirror/internal/units"
)

var (
	// calendar matches a day, a time of day, am or pm, and a zone, of which one of the first two must be there.
	calendar = regexp.MustCompile(`(?i)^(?:(\d{4}-\d\d-\d\d|today|yesterday)(?:[ T]|$))?(?:(\d\d?:\d\d)(:\d\d(?:[.,]\d{1,9})?)?( ?[ap]m)? ?([a-z]{1,5}|[+-]\d\d(?::?\d\d)?)?)?$`)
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
		if err != nil {
			return nil, fmt.Errorf("%q is no duration; write a number and a unit, such as \"90s ago\", \"2 hours ago\" or \"7d ago\"", age)
		}
		return []time.Time{now.Add(-duration)}, nil
	}
	if seconds, found := strings.CutPrefix(text, "@"); found && len(seconds) <= len("9999999999") && digits.MatchString(seconds) {
		number, err := strconv.ParseInt(seconds, 10, 64)
		return []time.Time{time.Unix(number, 0).In(now.Location())}, err
	}
	return parseCalendar(reorderDate(text), now)
}

// reorderDate turns what date(1) prints into the order that calendar matches.
func reorderDate(text string) string {
	fields := strings.Fields(text)
	if len(fields) != len(strings.Fields(time.UnixDate)) {
		return text
	}
	day, err := time.Parse("Mon Jan 2 2006", strings.Join(append(fields[:3:3], fields[5]), " "))
	if err != nil {
		return text
	}
	return day.Format(time.DateOnly) + " " + fields[3] + " " + fields[4]
}

func parseCalendar(text string, now time.Time) ([]time.Time, error) {
	parts := calendar.FindStringSubmatch(text)
	if parts == nil || parts[1]+parts[2] == "" {
		return nil, nil
	}
	day, clock, zone := strings.ToLower(parts[1]), cmp.Or(parts[2], "00:00")+cmp.Or(parts[3], ":00"), strings.ToUpper(parts[5])
	layout := time.DateTime
	if half := strings.TrimSpace(parts[4]); half != "" {
		layout, clock = "2006-01-02 3:04:05pm", clock+strings.ToLower(half)
	}
	location, abbreviation := parseZone(zone, now.Location())
	on := func(day string) ([]time.Time, error) {
		wall, err := time.Parse(layout, day+" "+clock)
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
