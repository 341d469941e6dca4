package expr

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"
	"unique"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

var (
	now   = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
	scope = Scope{
		Now:    now.UnixNano(),
		Viewer: `{"id":"bob","languages":["en","d\"e",3],"n":2,"prefs":{"en":1.5},"quote":"a\"b"}`,
	}
)

type featureList []entry.Feature

func (l featureList) Features() []entry.Feature { return l }

func (l featureList) Feature(name unique.Handle[string]) float64 {
	if i := slices.IndexFunc(l, func(f entry.Feature) bool { return f.Name == name.Value() }); i >= 0 {
		return l[i].Value
	}
	return math.NaN()
}

// A sample is an activity, for our evaluator and, built without it, for cel-go's.
type sample struct {
	Subject
	variables map[string]any
}

func newSample(t testing.TB, activity string, features ...entry.Feature) sample {
	a, err := validate.Activity([]byte(activity), now)
	if err != nil {
		t.Fatal(err)
	}
	blob, err := entry.DecodeBlob(string(entry.NewEntry(&a).WithFeatures(features)), 1)
	if err != nil {
		t.Fatal(err)
	}
	var attrs, viewer map[string]any
	if err := json.Unmarshal([]byte(cmp.Or(string(a.Attrs), "{}")), &attrs); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal([]byte(scope.Viewer), &viewer); err != nil {
		t.Fatal(err)
	}
	origin := &Origin{Entity: "firm", Affinity: 0.5, Features: featureList{{Name: "quality", Value: 2}}}
	return sample{Subject: Subject{Origin: origin, Blob: blob}, variables: map[string]any{
		"id":              a.ID,
		"actor":           a.Actor,
		"verb":            a.Verb,
		"object":          a.Object,
		"visibility":      string(a.Visibility),
		"about":           append([]string{}, a.About...),
		"countries":       append([]string{}, a.Countries...),
		"attrs":           attrs,
		"time":            a.Time,
		"age":             max(now.Sub(a.Time), 0),
		"now":             now,
		"viewer":          viewer,
		"entity":          "firm",
		"affinity":        0.5,
		"features":        featureMap(features),
		"entity_features": map[string]float64{"quality": 2},
	}}
}

func samples(t testing.TB) []sample {
	return []sample{
		newSample(t, `{"id":"1","actor":"ann","time":"2026-01-02T06:00:00Z","object":"article:9",
			"about":["firm","en"],"lang":"en",
			"text":"Say \"Hi\"\nü\\","n":3,"tags":["en","go",3],"price":"2.5",
			"nested":{"a":{"b":[1,{"c":"]"}]},"en":true}}`,
			entry.Feature{Name: "comments", Value: 0}, entry.Feature{Name: "likes", Value: 3}),
		newSample(t, `{"id":"2","actor":"bob","verb":"share","time":"1701-01-01T00:00:00Z",
			"visibility":"private","countries":["DE"]}`),
		newSample(t, `{"id":"3","actor":"en","time":"2026-01-02T12:01:00Z",
			"lang":null,"text":7,"n":"3","tags":[],"price":true,"nested":{},"a\"b":1}`,
			entry.Feature{Name: "likes", Value: -1.5}),
		newSample(t, `{"id":"4","actor":"ann","time":1,"lang":"d\"e","text":"","n":-1e300,
			"tags":{"en":1},"price":[2.5],"nested":"en"}`,
			entry.Feature{Name: "comments", Value: 2000}),
	}
}

func TestFilters(t *testing.T) {
	for source, want := range map[string]string{
		`verb == "post" && attrs.lang in viewer.languages`: "14",
		`attrs.lang != "en"`:                                 "34",
		`!(attrs.lang == "en")`:                              "34",
		`attrs.lang == "en" || verb == "share"`:              "12",
		`!has(attrs.lang)`:                                   "2",
		`features.likes == 3 && attrs.n * 2 > 5`:             "1",
		`features.likes in [3, 4]`:                           "1",
		`features.?likes.orValue(0) == 0`:                    "24",
		`double(attrs.price) < 3`:                            "1",
		`attrs.tags.exists(tag, tag in viewer.languages)`:    "14",
		`attrs.text.lowerAscii().contains("\"hi\"\n")`:       "1",
		`age < duration("1h")`:                               "3",
		`time < timestamp("1970-01-02T00:00:00Z")`:           "24",
		`actor == viewer.id && "DE" in countries`:            "2",
		`about.map(a, a + "!") == ["firm!", "en!"]`:          "1",
		`entity_features.quality * affinity == 1`:            "1234",
		`object.matches("^article:[0-9]+$") && size(id) < 2`: "1",
		`viewer.missing == 1`:                                "",
		`attrs.price`:                                        "3",
	} {
		program, err := Filter(source)
		if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		got := ""
		evaluator := program.Bind(scope)
		for _, s := range samples(t) {
			if evaluator.Matches(s.Subject) {
				got += s.variables["id"].(string)
			}
		}
		if got != want {
			t.Errorf("%s matches %q, want %q", source, got, want)
		}
	}
}

func TestAWrongExpressionIsRefusedWithItsPosition(t *testing.T) {
	for source, want := range map[string]string{
		`verb == `:                         "line 1, column 9: Syntax error",
		"verb == 'a' &&\n  vrb == 'b'":     "line 2, column 3: undeclared reference to 'vrb'",
		`verb > 3`:                         "line 1, column 6: found no matching overload",
		`verb`:                             "want true or false, but the expression gives string",
		`id.matches("(")`:                  "line 1, column 12: invalid matches argument",
		`age < duration("soon")`:           "invalid duration argument",
		`buckets(affinity, [1], [2]) > 1`:  "line 1, column 8: buckets takes",
		strings.Repeat("(", 100) + "true":  "recursion",
		strings.Repeat(" ", 9000) + "true": "the limit is 8192",
		`about.all(a, about.all(b, about.all(c, a + b == c)))`: "nest fewer loops",
	} {
		if _, err := Filter(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", source, err, want)
		}
	}
	if _, err := Segment(`verb == "post"`); err == nil {
		t.Error("a segment may read an activity")
	}
}

func TestAHugeActivityFailsAloneAndInBoundedSteps(t *testing.T) {
	huge := newSample(t, `{"actor":"ann","time":1,"tags":[`+strings.Repeat(`"a",`, 20_000)+`"a"]}`)
	for _, source := range []string{
		`attrs.tags.all(a, attrs.tags.all(b, a == b))`,
		`attrs.tags.all(a, size(attrs.tags.map(b, b)) > 0)`,
	} {
		program, err := Filter(source)
		if err != nil {
			t.Fatal(err)
		}
		e := program.Bind(scope)
		if e.Matches(huge.Subject) || e.Cost() > 2*maxMetered || !e.Matches(samples(t)[2].Subject) {
			t.Errorf("%s: cost %d", source, e.Cost())
		}
	}
}

func TestNumbers(t *testing.T) {
	for source, want := range map[string]float64{
		`log1p(features.likes)`:                             math.Log(4),
		`log(entity_features.quality)`:                      math.Ln2,
		`clamp(features.likes, 0, 2) + min(1, 2) - abs(-1)`: 2,
		`buckets(hours(age), [1, 6, 24], [9, 8, 7, 6])`:     7,
		`exp_decay(age, duration("3h"))`:                    0.25,
		`gauss_decay(age, duration("3h"))`:                  0.0625,
		`linear_decay(age, duration("12h"))`:                0.75,
		`linear_decay(features.likes, 1)`:                   0,
		`verb == "post"`:                                    1,
		`(attrs.lang == "en" ? 2 : 1) * affinity`:           1,
		`viewer.prefs[attrs.lang] * (1 / 2)`:                0.75,
		`size(about)`:                                       2,
		`features.shares + 1`:                               math.NaN(),
	} {
		number, err := CompileNumber(source)
		if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		if got := calculate(number.Bind(scope), samples(t))[0]; !near(got, want) {
			t.Errorf("%s = %v, want %v", source, got, want)
		}
	}
}

func batchOf(samples []sample) *Batch {
	var b Batch
	for _, s := range samples {
		b.Add(s.Run())
	}
	return &b
}

func calculate(c *Calculator, samples []sample) []float64 {
	out := make([]float64, len(samples))
	c.Calculate(batchOf(samples), out)
	return out
}

func near(a, b float64) bool {
	bothMissing := math.IsNaN(a) && math.IsNaN(b)
	return a == b || bothMissing || math.Abs(a-b) <= 1e-14*math.Abs(b)
}

func TestCommonExpressionsAllocateNothing(t *testing.T) {
	filter, err := Filter(`attrs.lang in viewer.languages && attrs.tags.exists(t, t == "go") &&
		attrs.text.lowerAscii().contains("hi") && log1p(features.likes) > 1 &&
		time > now - duration("24h") && double(attrs.price) > 1 && "firm" in about`)
	if err != nil {
		t.Fatal(err)
	}
	number, err := CompileNumber(`exp_decay(age, duration("1h")) * (verb == "post" ? 2 : 1) +
		clamp(features.likes, 0, attrs.n)`)
	if err != nil {
		t.Fatal(err)
	}
	list := samples(t)
	e := filter.Bind(scope)
	c := number.Bind(scope)
	batch := batchOf(list)
	out := make([]float64, len(list))
	allocations := testing.AllocsPerRun(10, func() {
		c.Calculate(batch, out)
		if !e.Matches(list[0].Subject) || out[0] != 3+1.0/32 {
			t.Fatalf("got %v", out)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func ExampleFilter() {
	_, err := Filter(`verb == "post" && likes > 3`)
	fmt.Println(err)
	// Output: line 1, column 19: undeclared reference to 'likes'
}

func TestFastFunctionsAgreeWithPackageMath(t *testing.T) {
	inputs := []float64{0, 0.5, 1, 1023, 1024, 1e300, math.Inf(1), math.NaN()}
	for x := 1e-9; x < 2000; x *= 1.01 {
		inputs = append(inputs, x, math.Floor(x))
	}
	for _, x := range inputs {
		got := []float64{x, x, -x}
		halve(got[:1])
		log1p(got[1:])
		if want := []float64{math.Exp2(-x), math.Log1p(x), math.Log1p(-x)}; !slices.EqualFunc(got, want, near) {
			t.Errorf("%v: got %v, want %v", x, got, want)
		}
	}
}
