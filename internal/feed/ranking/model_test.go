package ranking

import (
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/tideline-feed/tideline/internal/feed/expr"
)

func TestAWrongModelIsRefusedByItsField(t *testing.T) {
	const feature = "features: [{name: a, expr: affinity, weight: 1}]\n"
	for document, want := range map[string]string{
		"":                         "the document is empty",
		"{":                        "line 1",
		"bias: 1":                  "features: want from 1 to 100",
		feature + "wieght: 1":      "line 2: field wieght not found",
		feature + "name: other":    `name: is "other" in the document and "m" in the path`,
		feature + "window: 3 days": `line 2: "3 days" is not a duration`,
		feature + "window: 0s":     "window: want",
		feature + "candidates: 0":  "candidates: want",
		feature + "scorer: tree":   "scorer: want linear or logistic",
		feature + "bias: .nan":     "bias: want a finite number",
		feature + "---\nbias: 1":   "a second document",
		feature + "diversity: [{by: actor, max: 2, within: 2}]":  "diversity[0]: want",
		feature + "diversity: [{by: about, max: 1, within: 2}]":  "diversity[0].by: line 1, column 1: want a string",
		"features: [{name: a, expr: affinity}]":                  "features[0].weight",
		"features: [{name: a, expr: '1', weight: 1}, {name: a}]": "features[1].name",

		"features: [{name: a, expr: 'log(likes)', weight: 1}]": "features[0].expr: line 1, column 5: " +
			"undeclared reference to 'likes'",
	} {
		if _, err := Parse("m", []byte(document)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", document, err, want)
		}
	}
}

func TestAModelsDocumentParsesToItself(t *testing.T) {
	m, err := Relevance()
	if err != nil {
		t.Fatal(err)
	}
	if again, err := Parse(m.Name, []byte(m.Document())); err != nil || again.Document() != m.Document() {
		t.Errorf("got %v, %v", again, err)
	}
}

func experiment(t *testing.T, name, document string) *Experiment {
	t.Helper()
	e, err := ParseExperiment(name, []byte(document))
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func TestAssignmentFollowsTheWeightsAndMovesNobodyNeedlessly(t *testing.T) {
	const arms = "arms: [{model: a, weight: 70}, {model: b, weight: 20}, {model: c, weight: %d}, {model: d, weight: 0}]"
	before := experiment(t, "e", fmt.Sprintf(arms, 10))
	after := experiment(t, "e", fmt.Sprintf(arms, 40))
	resalted := experiment(t, "f", fmt.Sprintf(arms, 10))
	const viewers = 20_000
	shares := make(map[string]float64)
	for i := range viewers {
		viewer := fmt.Sprint("member:", i)
		was := before.arm(viewer).Name
		is := after.arm(viewer).Name
		if is != was && is != "c" {
			t.Fatalf("%s moved from %s to %s", viewer, was, is)
		}
		shares[was] += 1.0 / viewers
		if was == "a" && resalted.arm(viewer).Name == "a" {
			shares["a under both salts"] += 1.0 / viewers
		}
	}
	for arm, want := range map[string]float64{"a": 0.7, "b": 0.2, "c": 0.1, "d": 0, "a under both salts": 0.49} {
		if math.Abs(shares[arm]-want) > 0.02*math.Sqrt(want) {
			t.Errorf("%s has %.3f of the viewers, want %v", arm, shares[arm], want)
		}
	}
}

// Running experiments outlive releases, so the assignment can never change.
func TestAssignmentIsPinned(t *testing.T) {
	e := experiment(t, "home", "arms: [{model: a}, {model: b}, {model: c, weight: 2}]")
	var got string
	for i := range 24 {
		got += e.arm(fmt.Sprint("member:", i)).Name
	}
	if want := "cacbabcccaabcbcbbcbaaabc"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestSegmentsAndPriorityChooseTheExperiment(t *testing.T) {
	list := []*Experiment{
		experiment(t, "germany", `{segment: 'viewer.country == "DE"', arms: [{model: a}]}`),
		experiment(t, "staff", `{segment: viewer.staff, priority: 1, arms: [{model: b}]}`),
	}
	for viewer, want := range map[string]*Experiment{
		`{"country":"DE"}`:              list[0],
		`{"country":"DE","staff":true}`: list[1],
		`{}`:                            nil,
	} {
		if got, _ := Assign(list, "ann", expr.Scope{Viewer: viewer}); got != want {
			t.Errorf("%s: got %v, want %v", viewer, got, want)
		}
	}
}
