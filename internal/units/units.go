// Package units reads and writes sizes, rates and durations as administrators do.
package units

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const prefixes = "kmgtpe"

var quantity = regexp.MustCompile(`^([0-9]{1,20}(?:\.[0-9]{0,20})?|\.[0-9]{1,20}) *([A-Za-z/]{0,8})$`)

var unclearRate = regexp.MustCompile(`[A-Za-z]b(/s)?$|Bps$`)

// scale multiplies a decimal number exactly, and rounds up.
func scale(number string, unit *big.Rat) (int64, bool) {
	value, _ := new(big.Rat).SetString(number)
	value.Mul(value, unit)
	whole, rest := new(big.Int).QuoRem(value.Num(), value.Denom(), new(big.Int))
	whole.Add(whole, big.NewInt(int64(rest.Sign())))
	return whole.Int64(), whole.IsInt64() && whole.Int64() <= 1<<62
}

// power returns base to the power that a prefix such as "k" or "g" stands for.
func power(prefix string, base int64) (*big.Rat, bool) {
	exponent := 0
	if prefix != "" {
		exponent = strings.Index(prefixes, prefix) + 1
	}
	result := new(big.Int).Exp(big.NewInt(base), big.NewInt(int64(exponent)), nil)
	return new(big.Rat).SetInt(result), prefix == "" || len(prefix) == 1 && exponent > 0
}

func binaryUnit(suffix string) (*big.Rat, bool) {
	if len(suffix) == 3 {
		return power(strings.TrimSuffix(suffix, "ib"), 1024)
	}
	return power(strings.TrimSuffix(suffix, "b"), 1024)
}

// ParseSize reads a size as LVM does: powers of 1024 in either case, b for bytes,
// s for sectors, and mebibytes if there is no unit.
func ParseSize(text string) (int64, error) {
	if parts := quantity.FindStringSubmatch(strings.TrimSpace(text)); parts != nil {
		unit, known := binaryUnit(strings.ToLower(parts[2]))
		switch parts[2] {
		case "":
			unit = big.NewRat(1<<20, 1)
		case "s", "S":
			unit, known = big.NewRat(512, 1), true
		}
		if size, fits := scale(parts[1], unit); known && fits {
			return size, nil
		} else if known {
			return 0, fmt.Errorf("the size %.40q is too large", text)
		}
	}
	return 0, fmt.Errorf("%.40q is no size; write a number and a unit, such as 512M or 1.5g", text)
}

// ParseRate reads bytes a second, as in 10M, or bits in powers of 1000, as in
// 100Mbit. "none" is 0. What could mean either is refused: 100Mb/s and 10MBps.
func ParseRate(text string) (int64, error) {
	if text == "none" {
		return 0, nil
	}
	if parts := quantity.FindStringSubmatch(strings.TrimSpace(text)); parts != nil && !unclearRate.MatchString(parts[0]) {
		suffix := strings.TrimSuffix(strings.ToLower(parts[2]), "/s")
		unit, known := binaryUnit(suffix)
		if prefix, bits := strings.CutSuffix(strings.Replace(suffix, "bps", "bit", 1), "bit"); bits {
			unit, known = power(prefix, 1000)
			unit.Quo(unit, big.NewRat(8, 1))
		}
		if rate, fits := scale(parts[1], unit); known && fits {
			return rate, nil
		}
	}
	return 0, fmt.Errorf("%.40q is no rate; write bytes a second such as 10M, or bits such as 100Mbit", text)
}

// ParseDuration reads a duration that is not negative, such as 250ms, 1m30s or 2d.
func ParseDuration(text string) (time.Duration, error) {
	trimmed := strings.ReplaceAll(text, " ", "")
	if parts := quantity.FindStringSubmatch(trimmed); parts != nil && parts[2] == "d" {
		if duration, fits := scale(parts[1], big.NewRat(int64(24*time.Hour), 1)); fits {
			return time.Duration(duration), nil
		}
	}
	if duration, err := time.ParseDuration(trimmed); err == nil && duration >= 0 {
		return duration, nil
	}
	return 0, fmt.Errorf("%.40q is no duration; write a number and a unit, such as 250ms, 1s or 5m", text)
}

func threeDigits(value float64) string {
	if value >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}

// Size writes a number of bytes for people.
func Size(bytes int64) string {
	value, unit := float64(bytes), "B"
	for i := 0; value >= 1024; i++ {
		value, unit = value/1024, strings.ToUpper(prefixes[i:i+1])+"iB"
	}
	return threeDigits(value) + " " + unit
}

// BitRate writes bytes a second as a link is sold.
func BitRate(bytesPerSecond float64) string {
	value, unit := bytesPerSecond*8, ""
	for i := 0; value >= 1000 && i < len(prefixes); i++ {
		value, unit = value/1000, "kMGTPE"[i:i+1]
	}
	return threeDigits(value) + " " + unit + "bit/s"
}

// Seconds writes a length of time for people.
func Seconds(seconds float64) string {
	switch {
	case seconds < 1:
		return threeDigits(math.Round(seconds*1e4)/10) + " ms"
	case seconds < 100:
		return threeDigits(seconds) + " s"
	case seconds < 100*60:
		return threeDigits(seconds/60) + " min"
	case seconds < 48*3600:
		return threeDigits(seconds/3600) + " h"
	}
	return threeDigits(seconds/86400) + " days"
}
