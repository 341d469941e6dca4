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

// ParseTime reads an RFC 3339 time, or a Unix time whose size tells its unit:
// seconds below 10¹¹, milliseconds below 10¹⁴, microseconds below 10¹⁷, and
// nanoseconds from there on.
func ParseTime(s string) (time.Time, error) {
	t, ok := parseUnix(s)
	if !ok {
		var err error
		t, err = time.Parse(time.RFC3339Nano, strings.ToUpper(s))
		if err != nil {
			return time.Time{}, fmt.Errorf("%s is neither RFC 3339, such as 2026-01-02T15:04:05Z, nor a Unix time", quote(s))
		}
	}
	switch {
	case t.Before(earliest):
		return time.Time{}, fmt.Errorf("%s is before the year %d", quote(s), earliest.Year())
	case t.After(latest):
		return time.Time{}, fmt.Errorf("%s is too far in the future", quote(s))
	}
	return t.UTC(), nil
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
	if strings.Contains(whole, ":") || strings.Trim(fraction, "0123456789") != "" {
		return time.Time{}, false
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	if err != nil {
		return time.Time{}, false
	}
	unit := int64(time.Second)
	for limit := 1e11; unit > 1 && math.Abs(float64(n)) >= limit; limit *= 1000 {
		unit /= 1000
	}
	var nanos int64
	for i, place := 0, unit/10; i < len(fraction) && place > 0; i, place = i+1, place/10 {
		nanos += int64(fraction[i]-'0') * place
	}
	if strings.HasPrefix(s, "-") {
		nanos = -nanos
	}
	perSecond := int64(time.Second) / unit
	return time.Unix(n/perSecond, n%perSecond*unit+nanos), true
}

// CheckNotFuture refuses a time more than [MaxFuture] after now.
func CheckNotFuture(field string, t, now time.Time) error {
	if t.Sub(now) > MaxFuture {
		return Refuse(field, "%s is more than %v in the future", t.UTC().Format(time.RFC3339), MaxFuture)
	}
	return nil
}
