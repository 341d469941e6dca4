package validate

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// The index keeps times as nanoseconds in 64 bits, which span 1678 to 2262.
var (
	earliest = time.Date(1700, 1, 1, 0, 0, 0, 0, time.UTC)
	latest   = time.Date(2262, 1, 1, 0, 0, 0, 0, time.UTC)
)

// anyTime reads a time as [ParseTime] does. Null and the empty string are the zero time.
func anyTime(field string, v value) (time.Time, error) {
	s, err := text(field, v, MaxVerbBytes)
	if err != nil || s == "" {
		return time.Time{}, err
	}
	t, err := ParseTime(s)
	if err != nil {
		return t, Refuse(field, "%v", err)
	}
	return t, nil
}

// ParseTime reads an RFC 3339 time, or a Unix time whose size tells its unit:
// seconds below 10¹¹, milliseconds below 10¹⁴, microseconds below 10¹⁷, and
// nanoseconds from there on.
func ParseTime(s string) (time.Time, error) {
	t, ok := parseUnix(s)
	if !ok {
		t, ok = parseRFC3339(s)
	}
	switch {
	case !ok:
		const example = "2026-01-02T15:04:05Z"
		return time.Time{}, fmt.Errorf("%s is neither RFC 3339, such as %s, nor a Unix time", quote(s), example)
	case t.Before(earliest):
		return time.Time{}, fmt.Errorf("%s is before the year %d", quote(s), earliest.Year())
	case t.After(latest):
		return time.Time{}, fmt.Errorf("%s is too far in the future", quote(s))
	}
	return t.UTC(), nil
}

// parseRFC3339 also takes the T and the Z in lower case, as the RFC allows.
func parseRFC3339(s string) (time.Time, bool) {
	t, err := time.Parse(time.RFC3339Nano, strings.ToUpper(s))
	return t, err == nil
}

// parseUnix works on the digits, because a float64 can't hold today's time to the nanosecond.
func parseUnix(s string) (time.Time, bool) {
	if strings.Contains(s, "e") || strings.Contains(s, "E") {
		f, err := strconv.ParseFloat(s, 64)
		if err != nil {
			return time.Time{}, false
		}
		s = strconv.FormatFloat(f, 'f', -1, 64)
	}
	whole, fraction, _ := strings.Cut(s, ".")
	// An RFC 3339 time is turned away before ParseInt, whose error would cost an allocation.
	if strings.Contains(whole, ":") || strings.Trim(fraction, "0123456789") != "" {
		return time.Time{}, false
	}
	count, err := strconv.ParseInt(whole, 10, 64)
	if err != nil {
		return time.Time{}, false
	}
	unit := nanosPerUnit(count)
	extraNanos := fractionInNanos(fraction, unit)
	if strings.HasPrefix(s, "-") {
		extraNanos = -extraNanos
	}
	unitsPerSecond := int64(time.Second) / unit
	seconds := count / unitsPerSecond
	nanos := (count % unitsPerSecond) * unit
	return time.Unix(seconds, nanos+extraNanos), true
}

// nanosPerUnit tells the unit of a Unix time from its size.
func nanosPerUnit(count int64) int64 {
	switch size := math.Abs(float64(count)); {
	case size < 1e11:
		return int64(time.Second)
	case size < 1e14:
		return int64(time.Millisecond)
	case size < 1e17:
		return int64(time.Microsecond)
	default:
		return int64(time.Nanosecond)
	}
}

// fractionInNanos reads the digits after a decimal point. Those beyond a nanosecond count for nothing.
func fractionInNanos(digits string, nanosPerUnit int64) (nanos int64) {
	place := nanosPerUnit
	for i := range len(digits) {
		place /= 10
		nanos += int64(digits[i]-'0') * place
	}
	return nanos
}

// CheckNotFuture refuses a time more than [MaxFuture] after now.
func CheckNotFuture(field string, t, now time.Time) error {
	if t.Sub(now) > MaxFuture {
		return Refuse(field, "%s is more than %v in the future", t.UTC().Format(time.RFC3339), MaxFuture)
	}
	return nil
}
