package expr

import (
	"strings"
	"testing"
)

// onBothPaths returns evaluators of a filter: as it is compiled, and with cel-go alone.
func onBothPaths(t *testing.T, source string, scope Scope) map[string]*Evaluator {
	t.Helper()
	program, err := Filter(source)
	if err != nil {
		t.Fatalf("%.100s: %v", source, err)
	}
	interpreted := *program
	interpreted.root = nil
	return map[string]*Evaluator{"compiled": program.Bind(scope), "cel-go": interpreted.Bind(scope)}
}

func TestNumbersInTheDataMeanWhatTheySay(t *testing.T) {
	s := newSample(t, `{"actor":"ann","time":1,"n":4,"half":0.5,"owner":1234567,"list":[3],"halves":[0.5],
		"text":"abcdef","price":1234567.25,"minus":-7,"seconds":1767225600,
		"long":1234567890123456789,"next":1234567890123456790,
		"twice":2469135780246913578,"longs":[1234567890123456789],"negative":-1234567890123456789,
		"unsigned":9999999999999999998,"vast":1e30}`)
	scope := Scope{Viewer: `{"long":1234567890123456789,"longs":[1234567890123456788],"unsigned":9999999999999999999}`}
	for source := range strings.Lines(`attrs.n % 2 == 0
		attrs.list.exists(x, x * 2 == 6)
		attrs.n * size(attrs.list) > 1
		string(attrs.owner) == "1234567"
		attrs.half <= 1/2
		attrs.minus % 2 == -1 && attrs.n % attrs.list[0] == 1 && attrs.half % 2 > 0 && attrs.vast % 2 == 0
		attrs.list.all(x, x / 2 > 1 && x + 1 == 4 && x % 2 == 1 && 1 - x < 0)
		attrs.list.map(x, x * 2) == [6]
		attrs.halves.exists(x, x <= 1/2 && x == 1/2 && x in [1/2] && x * (1/2) > 0)
		attrs.halves.filter(x, x > 0).all(x, x <= 1/2)
		attrs.?half.optMap(x, x == 1/2).orValue(false)
		1/2 >= attrs.half && !(attrs.half > 1/2) && attrs.n < 9/2 && affinity <= 1/2
		size(attrs.list) / attrs.n > 0 && attrs.half + size(attrs.list) > 1
		int(attrs.n * size(attrs.list)) == 4 && string(attrs.n * size(attrs.list)) == "4"
		string(attrs.price) == "1234567.25" && string(attrs.half) == "0.5" && string(1234567.0) == "1234567"
		"%d".format([attrs.owner]) == "1234567"
		attrs.text.substring(attrs.n) == "ef" && attrs.text.charAt(attrs.n) == "e" && attrs.list[attrs.n % 2] == 3
		timestamp(attrs.seconds) == timestamp("2026-01-01T00:00:00Z")
		7 / 2 == 3 && size(attrs.text) / 4 == 1 && [3].exists(x, x / 2 == 1) && int(attrs.n) / 3 == 1
		attrs.long == 1234567890123456789 && attrs.long != 1234567890123456788 && attrs.long != 1234567890123456790
		attrs.long > 1234567890123456788 && attrs.long < 1234567890123456790 && attrs.long < attrs.next
		attrs.long in [5, 1234567890123456789] && !(attrs.long in [5, 1234567890123456788])
		1234567890123456789 in attrs.longs && !(1234567890123456788 in attrs.longs)
		attrs.longs == [1234567890123456789] && attrs.longs != [1234567890123456788]
		attrs.longs.exists(x, x == 1234567890123456789) && !attrs.longs.exists(x, x == 1234567890123456788)
		attrs.?long.orValue(0) == 1234567890123456789 && attrs.?long.orValue(0) != 1234567890123456788
		attrs.long == viewer.long && attrs.next != viewer.long && !(attrs.long in viewer.longs)
		attrs.negative == -1234567890123456789 && attrs.negative != -1234567890123456788
		string(attrs.long) == "1234567890123456789" && attrs.long % 10 == 9 && int(attrs.long) + 1 == int(attrs.next)
		attrs.unsigned != viewer.unsigned && attrs.unsigned < viewer.unsigned && attrs.unsigned > attrs.long
		attrs.unsigned == 9999999999999999998u
		string(attrs.unsigned) == "9999999999999999998" && attrs.unsigned % 10 == 8
		attrs.long / attrs.twice == 0.5 && attrs.long * attrs.long > 1e36 && attrs.unsigned + attrs.long > 1e19
		log(attrs.long) > 41 && max(attrs.unsigned, 1) > 1e18 && buckets(attrs.long, [1], [0, 1]) == 1
		affinity != 1234567890123456789 && !(affinity in [1234567890123456789])`) {
		for path, e := range onBothPaths(t, source, scope) {
			if !e.Matches(s.Subject) {
				t.Errorf("%s: %s is not true: %+v", path, strings.TrimSpace(source), e.Outcome())
			}
		}
		number, err := CompileNumber(source)
		if err != nil {
			t.Fatal(err)
		}
		if got := calculate(number.Bind(scope), []sample{s})[0]; got != 1 {
			t.Errorf("as a feature, %s is %v", strings.TrimSpace(source), got)
		}
	}
	for source, want := range map[string]float64{
		`attrs.n % 3`:                1,
		`attrs.n * size(attrs.list)`: 4,
		`attrs.long / 1e18`:          1.234567890123456789,
		`sqrt(attrs.unsigned) / 1e9`: 3.1622776601683795,
	} {
		number, err := CompileNumber(source)
		if err != nil {
			t.Fatal(err)
		}
		if got := calculate(number.Bind(scope), []sample{s})[0]; !near(got, want) {
			t.Errorf("%s is %v, want %v", source, got, want)
		}
	}
}

func TestLongNumbersThatDifferAreNotAlike(t *testing.T) {
	key, err := Key(`attrs.owner`)
	if err != nil {
		t.Fatal(err)
	}
	e := key.Bind(scope)
	a := newSample(t, `{"actor":"ann","time":1,"owner":1234567890123456789}`)
	b := newSample(t, `{"actor":"ann","time":1,"owner":1234567890123456788}`)
	if e.Hash(a.Subject) == e.Hash(b.Subject) {
		t.Error("the two have one key")
	}
}

func TestAFilterThatAlwaysFailsSaysWhy(t *testing.T) {
	for source, want := range map[string]string{
		`attrs.langg == "en"`: "no such key: langg",
		`attrs.lang > 3`:      "no such overload",
		`attrs.lang`:          "it gives a value of the type string",
		`attrs.price`:         "", // One sample has a boolean there.
		`attrs.lang == "xx"`:  "",
	} {
		for path, e := range onBothPaths(t, source, scope) {
			for _, s := range samples(t) {
				e.Matches(s.Subject)
			}
			if got := e.Outcome(); got.AlwaysFailed() != (want != "") || !strings.Contains(got.Cause, want) {
				t.Errorf("%s: %s: got %+v, want %q", path, source, got, want)
			}
		}
	}
}
