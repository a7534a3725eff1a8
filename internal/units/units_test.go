package units

import (
	"testing"
	"time"
)

func checkParser[T comparable](t *testing.T, parse func(string) (T, error), valid map[string]T, invalid ...string) {
	t.Helper()
	for text, want := range valid {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q reads as %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range invalid {
		if got, err := parse(text); err == nil {
			t.Errorf("%q reads as %v", text, got)
		}
	}
}

func TestSizesReadAsInLVM(t *testing.T) {
	checkParser(t, ParseSize, map[string]int64{
		"512M": 512 << 20, "1.5g": 3 << 29, "10": 10 << 20, "8s": 4096, "4097b": 4097, "2 GiB": 2 << 30, "1KB": 1024,
		" 10T ": 10 << 40, ".5k": 512, "1.k": 1024, "0": 0, "0.0001k": 1, "4E": 1 << 62,
	}, "", "M", "-1G", "+1G", "1,5G", "1e3", "10Q", "1GG", "1ib", "1kbb", "0x10", "5E", "99999999999999999999T", "１G")
}

func TestRatesReadAsBytesOrBits(t *testing.T) {
	checkParser(t, ParseRate, map[string]int64{
		"10M": 10 << 20, "10MB/s": 10 << 20, "100Mbit": 12_500_000, "100 Mbit/s": 12_500_000, "1Gbps": 125_000_000,
		"64kbit": 8000, "none": 0, "0": 0, "5000000": 5_000_000,
	}, "", "fast", "-1M", "10Xbit", "10M/h", "100Mb/s", "10MBps")
}

func TestDurationsNeedAUnit(t *testing.T) {
	checkParser(t, ParseDuration, map[string]time.Duration{
		"250ms": 250 * time.Millisecond, "1m 30s": 90 * time.Second, "1.5d": 36 * time.Hour, "0": 0,
	}, "", "5", "-1s", "soon", "1w", "999999999d")
}

func TestQuantitiesAreWrittenWithThreeDigits(t *testing.T) {
	for _, c := range [][2]string{
		{Size(0), "0 B"}, {Size(1023), "1023 B"}, {Size(1536), "1.5 KiB"}, {Size(10 << 40), "10 TiB"}, {Size(1 << 62), "4 EiB"},
		{BitRate(12_500_000), "100 Mbit/s"}, {BitRate(10), "80 bit/s"},
		{Seconds(0.0125), "12.5 ms"}, {Seconds(2.345678), "2.35 s"}, {Seconds(600), "10 min"}, {Seconds(7200), "2 h"}, {Seconds(259200), "3 days"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
