package expr

import (
	"fmt"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"cel.dev/cel-go/common/decls"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"pgregory.net/rapid"

	"github.com/tideline-feed/tideline/internal/testbed"
)

// allocated returns the bytes that f allocates, which count its work whether or not it owns up to it.
func allocated(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestAnExpressionThatIsCostlyToCompileIsRefusedFirst(t *testing.T) {
	for source, want := range map[string]string{
		`size([1]` + strings.Repeat(`.map(a,{a:a})`, 24) + `)==1`:           "more than 16 deep",
		`size(` + strings.Repeat(`[`, 40) + strings.Repeat(`]`, 40) + `)>0`: "more than 16 deep",
		`attrs.?a` + strings.Repeat(`.optMap(a,{a:a})`, 24) + `.hasValue()`: "more than 16 deep",
		`attrs.text.matches("(.?){400}#")`:                                  "takes 1601 steps for each character",
		`id.matches("` + strings.Repeat(`a{1000}`, 1000) + `")`:             "the pattern is too large",
		`id.matches(r"(?i)` + strings.Repeat(`\pL`, 2000) + `")`:            "the pattern is too large",
		`id.matches(r"(?i)` + strings.Repeat(`[B-\x{1e942}]`, 500) + `")`:   "the pattern is too large",
		`features.likes * size(about) > 1`:                                  "convert one side with double() or int()",
	} {
		if _, err := Filter(source); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %q", source, err, want)
		}
	}
}

func TestNoTypeOutgrowsItsSource(t *testing.T) {
	env, err := activityEnv()
	if err != nil {
		t.Fatal(err)
	}
	for _, source := range []string{
		`[1]` + strings.Repeat(`.map(a, {{a: a}: {a: a}})`, 6),
		`attrs.?a` + strings.Repeat(`.optMap(a, {{a: a}: {a: a}})`, 6),
		// This one has no map: the checker infers that v is one from a to a.
		`[1]` + strings.Repeat(`.map(a, [attrs.x.value()].map(v, v[[a]] == [a] ? v : v)[0])`, 8),
	} {
		c, err := parse(env, source, promote)
		if err != nil {
			t.Fatal(err)
		}
		for _, inferred := range c.tree.TypeMap() {
			if len(inferred.String()) > len(source) {
				t.Fatalf("%s has a type of %d bytes", source, len(inferred.String()))
			}
		}
	}
}

// largeSample is as large as an activity can be.
func largeSample(t *testing.T) sample {
	var members strings.Builder
	for i := range 3000 {
		fmt.Fprintf(&members, `"%d":1,`, i)
	}
	return newSample(t, fmt.Sprintf(
		`{"actor":"ann","time":1,"text":%q,"half":"%sb","escaped":%q,"digits":%q,`+
			`"tags":[%s"a"],"map":{%s"a":1},"pattern":%q}`,
		strings.Repeat("a", 100_000), strings.Repeat("a", 30_000), strings.Repeat("\n", 10_000),
		strings.Repeat("1", 20_000), strings.Repeat(`"a",`, 8000), &members, strings.Repeat(`a{1000}`, 1000)))
}

var costlyFilters = []string{
	`attrs.text.replace("a", attrs.text) == ""`,
	`attrs.text.replace("", attrs.text, 50000) == ""`,
	`attrs.tags.join(attrs.text) == ""`,
	`attrs.tags.map(t, attrs.text).join() == ""`,
	`"%s".format([attrs.tags.map(t, attrs.text)]) == ""`,
	`attrs.text.indexOf(attrs.half) == 0`,
	`attrs.text.lastIndexOf(attrs.half) == 0`,
	`sets.intersects(attrs.tags, attrs.tags.map(t, "b"))`,
	`sets.equivalent(attrs.tags, attrs.tags)`,
	`id.matches(attrs.pattern)`,
	`attrs.text.matches("(a.?){400}#")`,
	`attrs.tags.exists(t, attrs.text.matches("[bc]"))`,
	`attrs.tags.exists(t, attrs.text.contains(attrs.half))`,
	`attrs.tags.exists(t, attrs.text.charAt(0) == "")`,
	`attrs.tags.exists(t, size(attrs.text) == 0)`,
	`attrs.tags.exists(t, attrs.escaped.lowerAscii() == "")`,
	`attrs.tags.exists(t, attrs.map[attrs.text] == 0)`,
	`attrs.tags.exists(t, {attrs.text: 1}.a == 0)`,
	`attrs.tags.exists(t, attrs.text in ["b", "c"])`,
	`attrs.tags.exists(t, "b" in attrs.tags)`,
	`attrs.tags.exists(t, attrs.map != attrs.map)`,
	`attrs.tags.exists(t, attrs.?map.hasValue(attrs.map) && false)`,
	`attrs.tags.exists(t, attrs.map.all(k, false))`,
	`attrs.tags.exists(t, attrs.tags.exists(u, false))`,
	`attrs.tags.exists(t, time.getHours("Nowhere/Else") == 0)`,
	`attrs.tags.exists(t, dyn(1e308) % dyn(1e-308) < 0)`,
	`[attrs.digits].exists(d, attrs.tags.exists(t, double(d) < 0 || int(d) < 0))`,
	`[attrs.text].exists(s, attrs.tags.exists(t, s < s))`,
	`attrs.text` + strings.Repeat(`.lowerAscii()`, 40) + ` == ""`,
	`dyn(attrs.text)` + strings.Repeat(` + attrs.text`, 40) + ` == ""`,
	`[dyn(1)]` + strings.Repeat(`.map(a, dyn([a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a]))`, 9) + `.exists(a, a != a)`,
}

func TestACostlyFilterFailsOnALargeActivityBeforeTheWork(t *testing.T) {
	large := largeSample(t)
	for _, source := range costlyFilters {
		for path, e := range onBothPaths(t, source, scope) {
			var matches bool
			bytes := allocated(func() { matches = e.Matches(large.Subject) })
			if matches || !e.tooCostly || e.Cost() > 2*maxMetered || bytes > 48<<20 {
				t.Errorf("%s: %.80s gave %v (too costly: %v) in %d steps and %d bytes",
					path, source, matches, e.tooCostly, e.Cost(), bytes)
			}
		}
	}
}

func TestOrdinaryFiltersWorkOnALargeActivity(t *testing.T) {
	large := largeSample(t)
	for _, source := range []string{
		`attrs.text.replace("b", attrs.text) == attrs.text`,
		`attrs.text.replace("a", attrs.text, 1).startsWith("aa")`,
		`attrs.text.upperAscii().trim().lowerAscii().contains("aaa")`,
		`attrs.text.indexOf("needle") < 0 && size(attrs.text.split(" ")) == 1`,
		`!attrs.text.matches("(?i)kafka|golang")`,
		`!attrs.text.matches("^.{0,280}$")`,
		`!attrs.text.matches("https?://[-a-z0-9.]{1,256}/")`,
		`size(attrs.tags.filter(t, t == "a").map(t, t + "b").join(",")) > 0`,
		`sets.contains(attrs.tags, ["a"]) && attrs.tags == attrs.tags`,
		`attrs.tags.all(t, t in ["a", "b"])`,
	} {
		for path, e := range onBothPaths(t, source, scope) {
			if !e.Matches(large.Subject) {
				t.Errorf("%s: %s is not true: %+v", path, source, e.Outcome())
			}
		}
	}
}

// largeArguments returns values of a type that are as awkward as an activity can make them.
func largeArguments(t *types.Type) []any {
	text := strings.Repeat("a", 50_000)
	texts := strings.Split(text[:2000], "")
	byKind := map[types.Kind][]any{
		types.StringKind:    {"", "a", text},
		types.BytesKind:     {[]byte(text)},
		types.ListKind:      {texts, []string{text, text}},
		types.MapKind:       {map[string]string{text: text}},
		types.OpaqueKind:    {types.OptionalOf(types.String(text))},
		types.IntKind:       {-1, 40_000},
		types.UintKind:      {uint64(7)},
		types.DoubleKind:    {1e308},
		types.BoolKind:      {true},
		types.TimestampKind: {now},
		types.DurationKind:  {time.Hour},
	}
	if values, ok := byKind[t.Kind()]; ok {
		return values
	}
	return []any{text, texts} // The parameter takes any type.
}

func eachCombination(parameters []*types.Type, chosen []ref.Val, visit func([]ref.Val)) {
	if len(chosen) == len(parameters) {
		visit(chosen)
		return
	}
	for _, v := range largeArguments(parameters[len(chosen)]) {
		eachCombination(parameters, append(chosen, types.DefaultTypeAdapter.NativeToValue(v)), visit)
	}
}

// A function that a new release of cel-go brings is held to its price here too.
func TestEveryFunctionAllocatesNoMoreThanItHasPaidFor(t *testing.T) {
	env, err := activityEnv()
	if err != nil {
		t.Fatal(err)
	}
	p := &planner{functions: env.Functions()}
	tried := 0
	try := func(name string, overload *decls.OverloadDecl, apply operation) {
		eachCombination(overload.ArgTypes(), nil, func(args []ref.Val) {
			var m meter
			bytes := allocated(func() {
				defer func() {
					if r := recover(); r != nil && !m.exceeded {
						panic(r)
					}
				}()
				m.pay(priceOf(name)(&m, args))
				apply(&m, args)
			})
			tried++
			const bytesPerStep, slack = 16, 64 << 10
			if bytes > uint64(m.steps)*bytesPerStep+slack {
				t.Errorf("%s allocated %d bytes for %d steps", overload.ID(), bytes, m.steps)
			}
		})
	}
	for name, function := range p.functions {
		apply, err := p.operation(name)
		if err != nil {
			// These only choose an operand or a part of one, and are no calls in a plan.
			if !slices.Contains([]string{"or", "orValue", "_?._", "_[?_]"}, name) {
				t.Error(err)
			}
			continue
		}
		for _, overload := range function.OverloadDecls() {
			try(name, overload, apply)
		}
	}
	if tried < 300 {
		t.Errorf("only %d calls were tried", tried)
	}
}

func TestTheMachineAgreesWithPackageRegexp(t *testing.T) {
	atoms := []string{"a", "b", "ab", "ü", "(?i:Ü)", "(?i:k)", ".", "(?s:.)", "[^a]", `\n`, "()"}
	atoms = append(atoms, `\b`, `\B`, "^", "$", "(?m:^)", "(?m:$)")
	var generate func(t *rapid.T, depth int) string
	generate = func(t *rapid.T, depth int) string {
		if depth == 0 {
			return rapid.SampledFrom(atoms).Draw(t, "atom")
		}
		forms := []string{"X", "XX", "XXX", "(X|X)", "(X)*", "(X)+?", "(X)?", "(X){2,3}"}
		form := rapid.SampledFrom(forms).Draw(t, "form")
		for strings.Contains(form, "X") {
			form = strings.Replace(form, "X", generate(t, depth-1), 1)
		}
		return form
	}
	testbed.Check(t, func(t *rapid.T) {
		source := generate(t, rapid.IntRange(0, 3).Draw(t, "depth"))
		p, err := compilePattern(new(meter), source)
		if err != nil {
			t.Fatal(err)
		}
		p.small = nil
		var m meter
		oracle := regexp.MustCompile(source)
		for range 20 {
			text := rapid.StringOfN(rapid.RuneFrom([]rune("aabü KK\n")), 0, 8, -1).Draw(t, "text")
			if got := p.match(&m, text); got != oracle.MatchString(text) {
				t.Fatalf("%s on %q: got %v", source, text, got)
			}
		}
	})
}

func TestACalculatorStopsWithItsRequest(t *testing.T) {
	number, err := CompileNumber(`size(attrs.text.upperAscii())`)
	if err != nil {
		t.Fatal(err)
	}
	large := largeSample(t)
	one := number.Bind(scope)
	many := number.Bind(Scope{Ended: func() bool { return true }})
	calculate(one, []sample{large})
	calculate(many, []sample{large, large, large})
	if many.Cost() != one.Cost() {
		t.Errorf("three activities took %d steps, and one takes %d", many.Cost(), one.Cost())
	}
}
