// Package point reads the ways in which people name a point, and writes one for them.
package point

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/timeline"
)

// Diverged is the mark of the newest point that demote --force has kept.
const Diverged = "diverged"

// DivergedPrefix stands before a point that was given up for another lineage.
const DivergedPrefix = Diverged + ":"

// Spec names a point in one of three ways. The zero value names the newest.
type Spec struct {
	Number timeline.Point
	Mark   string
	// Times has two readings of a time at which the clocks change, and otherwise one.
	Times []time.Time
	// Diverged looks for it among the points that the present lineage does not have.
	Diverged bool
}

const (
	maxLength = 100
	either    = " or "
)

var digits = regexp.MustCompile(`^[0-9]+$`)

// Parse reads a sequence number, a mark, a date or time, or an age. A time without a
// zone is in that of now. "" is the newest point.
func Parse(text string, now time.Time) (Spec, error) {
	if text == "" {
		return Spec{}, nil
	}
	if len(text) > maxLength {
		return Spec{}, fmt.Errorf("%.20q... is too long for a point", text)
	}
	rest, diverged := strings.CutPrefix(text, DivergedPrefix)
	spec, err := parse(rest, now)
	spec.Diverged = diverged
	return spec, err
}

func parse(text string, now time.Time) (Spec, error) {
	tidy := strings.Join(strings.Fields(text), " ")
	if digits.MatchString(tidy) {
		number, err := strconv.ParseUint(tidy, 10, 64)
		if err != nil || number == 0 {
			return Spec{}, fmt.Errorf("there can be no point %s; they count from 1, and history lists them", tidy)
		}
		return Spec{Number: timeline.Point(number)}, nil
	}
	var spec Spec
	for reading := range strings.SplitSeq(tidy, either) {
		times, err := parseTime(reading, now)
		if err != nil {
			return Spec{}, err
		}
		if len(times) == 0 && block.CheckName(tidy) == nil {
			return Spec{Mark: tidy}, nil
		}
		if len(times) == 0 {
			return Spec{}, fmt.Errorf("%q is no point; write a sequence number, a mark, or a time such as 14:05, \"2026-12-21 14:05\" or \"5m ago\"", text)
		}
		spec.Times = append(spec.Times, times...)
	}
	return spec, nil
}

// Newest reports whether the spec names no point in particular.
func (s Spec) Newest() bool { return s.Number == 0 && s.Mark == "" && len(s.Times) == 0 }

// String returns text that Parse reads as the same, at any time and in any zone.
func (s Spec) String() string {
	if s.Diverged {
		return DivergedPrefix + s.format(time.RFC3339Nano)
	}
	return s.format(time.RFC3339Nano)
}

// Quote returns the spec for a message.
func (s Spec) Quote() string {
	text := s.format("at " + TimeFormat)
	if s.Mark != "" {
		text = "marked " + s.Mark
	}
	if s.Diverged {
		text += " that has diverged"
	}
	return text
}

func (s Spec) format(layout string) string {
	if s.Number != 0 {
		return strconv.FormatUint(uint64(s.Number), 10)
	}
	var readings []string
	for _, t := range s.Times {
		readings = append(readings, t.Format(layout))
	}
	return s.Mark + strings.Join(readings, either)
}

// Zone returns the zone in which a time was given, or nil.
func (s Spec) Zone() *time.Location {
	if len(s.Times) == 0 {
		return nil
	}
	return s.Times[0].Location()
}

// CheckMark returns why a name cannot be a mark, if it cannot.
func CheckMark(name string) error {
	if err := block.CheckName(name); err != nil {
		return err
	}
	if spec, _ := Parse(name, time.Now()); spec.Mark != name || name == Diverged {
		return fmt.Errorf("%s would be read as another kind of point; choose a name such as before-upgrade", name)
	}
	return nil
}

// TimeFormat is how times are shown. Parse reads it.
const TimeFormat = "2006-01-02 15:04:05.000 MST"

// Describe writes a point for people, in a zone or else in the local one.
func Describe(number timeline.Point, stamp timeline.Stamp, zone *time.Location) string {
	return fmt.Sprintf("point %d (%s)", number, stamp.Time().In(cmp.Or(zone, time.Local)).Format(TimeFormat))
}
