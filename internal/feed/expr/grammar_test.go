package expr

import (
	"math"
	"strings"
	"testing"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/testbed"
)

// grammar makes expressions of each type. A capital letter stands for one of that type; Y is one whose type is not
// known until it runs.
var grammar = map[byte]struct{ leaves, forms []string }{
	'B': {
		leaves: []string{
			"true", "false", "has(attrs.lang)", "has(attrs.nested.a)", "has(features.likes)",
			"has(entity_features.x)", "has(viewer.n)",
		},
		forms: []string{
			"(B && B)", "(B || B)", "!B", "(B ? B : B)", "(S == S)", "(S < S)", "(N != N)", "(N <= N)", "(N > I)",
			"(I >= I)", "(I == I)", "(T < T)", "(D > D)", "(Y == Y)", "(Y != S)", "(Y == N)", "(Y < Y)", "(Y >= N)",
			"(Y == I)", "(Y == null)", "(B < B)", "(Y || B)", "(Y ? B : B)", "!Y", "(S in L)", "(Y in Y)", "(Y in L)",
			"(N in Y)", "(N in [3, 0.5])", "(L == L)", "S.startsWith(S)", "Y.contains(S)", "S.endsWith(Y)",
			"S.matches('^a|e')", "Y.matches('n$')", "S.matches(S)", "L.exists(x, x == S)", "Y.all(x, x != Y)",
			"Y.exists(x, x > N)", "L.exists_one(x, B)", "Y.exists(viewer, viewer in L)",
			"L.all(x, L.exists(y, x < y))",
		},
	},
	'S': {
		leaves: []string{"id", "actor", "verb", "object", "entity", "visibility", `"en"`, `"d\"e"`, `"3"`, `""`},
		forms: []string{
			"(S + S)", "(S + Y)", "S.lowerAscii()", "Y.lowerAscii()", "L[I]", "(B ? S : S)", "S.upperAscii()",
		},
	},
	'N': {
		leaves: []string{
			"features.likes", `features["comments"]`, "entity_features.quality", "entity_features.x", "affinity",
			"0.0", "3.0", "-2.5",
		},
		forms: []string{
			"(N + N)", "(N - Y)", "(N * 2)", "(Y * N)", "(N / N)", "-N", "double(Y)", "double(I)", "log(N)",
			"log1p(N)", "log1p(Y)", "sqrt(N)", "abs(N)", "min(N, N)", "max(Y, N)", "clamp(N, N, N)", "hours(D)",
			"hours(Y)", "exp_decay(D, D)", "exp_decay(Y, D)", "exp_decay(Y, Y)", "gauss_decay(N, N)",
			"linear_decay(N, Y)", "buckets(N, [0, 3], [1, 2, 4])", "(B ? N : 1)",
		},
	},
	'I': {
		leaves: []string{"0", "1", "3", "-1", "9223372036854775807"},
		forms: []string{
			"size(S)", "size(L)", "size(Y)", "int(Y)", "int(N)", "(I + I)", "(I - I)", "(I * I)", "(I % I)", "-I",
			"T.getHours('Europe/Berlin')", "T.getSeconds('Asia/Kolkata')", "T.getDayOfYear('-08:00')", "T.getDate(S)",
		},
	},
	'T': {
		leaves: []string{"time", "now", `timestamp("2026-01-02T06:00:00Z")`, `timestamp("0001-01-01T00:00:00Z")`},
		forms:  []string{"(T - D)", "(T + D)"},
	},
	'D': {
		leaves: []string{"age", `duration("6h")`, `duration("0s")`, `duration("2000000h")`},
		forms:  []string{"(T - T)", "(D + D)", "(D - D)"},
	},
	'L': {
		leaves: []string{"about", "countries", `["en", "ann"]`},
		forms:  []string{"(L + L)", "L.filter(x, B)", "[S]"},
	},
	'Y': {
		leaves: []string{
			"attrs.lang", "attrs.text", "attrs.n", "attrs.tags", "attrs.price", "attrs.nested", "attrs.nested.a.b",
			"attrs.missing", "viewer.languages", "viewer.n", "viewer.prefs", "viewer.quote", "viewer.prefs.en",
			"attrs[viewer.quote]",
		},
		forms: []string{"Y[S]", "Y[I]", "Y[Y]", "Y.en", "(Y + Y)", "(B ? Y : Y)"},
	},
}

func generate(t *rapid.T, symbol byte, depth int) string {
	rule := grammar[symbol]
	if depth == 0 || (depth < 3 && rapid.IntRange(0, 2).Draw(t, "stop") == 0) {
		return rapid.SampledFrom(rule.leaves).Draw(t, "leaf")
	}
	var out strings.Builder
	form := rapid.SampledFrom(rule.forms).Draw(t, "form")
	for i := range len(form) {
		isWord := func(j int) bool { return j >= 0 && j < len(form) && 'a' <= form[j] && form[j] <= 'z' }
		if _, ok := grammar[form[i]]; ok && !isWord(i-1) && !isWord(i+1) {
			out.WriteString(generate(t, form[i], depth-1))
		} else {
			out.WriteByte(form[i])
		}
	}
	return out.String()
}

func TestCompiledExpressionsAgreeWithCELsEvaluator(t *testing.T) {
	list := samples(t)
	var compiled, refused int
	testbed.Check(t, func(t *rapid.T) {
		for range 20 {
			source := generate(t, rapid.SampledFrom([]byte("BBBNNSI")).Draw(t, "type"), 3)
			c, err := check(activityEnv, source, "", types.BoolType, types.DoubleType, types.StringType, types.IntType)
			if err != nil {
				refused++
				continue
			}
			program, err := c.program(c.tree.Expr())
			if err != nil {
				refused++
				continue
			}
			if program.root != nil {
				compiled++
			}
			oracle, err := c.env.PlanProgram(c.tree)
			if err != nil {
				t.Fatal(err)
			}
			var numbers []float64
			if number, err := CompileNumber(source); err == nil {
				numbers = calculate(number.Bind(scope), list)
				checkBounds(t, source, number.Bind(scope), list, numbers)
			}
			evaluator := program.Bind(scope)
			for i, s := range list {
				want, _, _ := oracle.Eval(s.variables)
				if got := evaluator.evaluate(s.Subject); !agree(got, want) {
					t.Fatalf("%s on activity %d: got %+v, want %v", source, i+1, got, want)
				}
				if numbers != nil && !near(numbers[i], asNumber(want)) {
					t.Fatalf("%s on activity %d: got %v in a batch, want %v", source, i+1, numbers[i], want)
				}
			}
		}
	})
	if compiled < 3*refused {
		t.Errorf("only %d expressions were compiled, and %d refused", compiled, refused)
	}
}

// checkBounds takes the samples two at a time, as a blob.
func checkBounds(t *rapid.T, source string, c *Calculator, list []sample, numbers []float64) {
	for i, a := range list {
		b := list[(i+1)%len(list)]
		blob, _ := entry.DecodeBlob(a.Blob.Data()+b.Blob.Data(), 2)
		first := blob.Rows()[0].Time
		second := blob.Rows()[1].Time
		extent := Extent{Origin: a.Origin, Blob: blob, Oldest: min(first, second), Newest: max(first, second)}
		bounds := c.Bounds(&extent)
		x := numbers[i]
		below := x < bounds.Low && !near(x, bounds.Low)
		above := x > bounds.High && !near(x, bounds.High)
		if below || above {
			t.Fatalf("%s on activity %d: %v is outside %v", source, i+1, x, bounds)
		}
	}
}

func agree(got value, want ref.Val) bool {
	v := fromCEL(want)
	switch {
	case !got.scalar():
		return !types.IsError(want)
	case got.kind == double && v.kind == double:
		return near(got.float(), v.float())
	default:
		return got == v
	}
}

func asNumber(v ref.Val) float64 {
	if v := fromCEL(v); v.numeric() || v.kind == boolean {
		return v.float()
	}
	return math.NaN()
}
