package ranking

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/tideline-feed/tideline/internal/feed/entry"
	"github.com/tideline-feed/tideline/internal/feed/expr"
	"github.com/tideline-feed/tideline/schemas"
)

// A contest is the model relevance and a batch of activities, for our scorer and for cel-go's evaluator.
// cel-go gets its best: one optimised program for the whole model, and its variables converted beforehand.
type contest struct {
	scorer    *Scorer
	batch     expr.Batch
	program   cel.Program
	variables []cel.Activation
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newContest() *contest {
	now := time.Unix(1e9, 0)
	m := must(Relevance())
	c := &contest{scorer: m.Bind(expr.Scope{Now: now.UnixNano()})}
	const perBlob = 16
	for range expr.BatchSize / perBlob {
		var data string
		for range perBlob {
			i := len(c.variables)
			age := time.Duration(i)*time.Hour + time.Second
			likes := float64(i * i % 1100)
			comments := float64(i % 9)
			data += string(entry.NewEntry(&schemas.Activity{Time: now.Add(-age)}).WithFeatures([]entry.Feature{{Name: "comments", Value: comments}, {Name: "likes", Value: likes}}))
			c.variables = append(c.variables, must(cel.NewActivation(map[string]any{
				"age":      types.Duration{Duration: age},
				"affinity": types.Double(0.25),
				"features": map[string]any{"likes": types.Double(likes), "comments": types.Double(comments)},
			})))
		}
		c.batch.Add(expr.Run{Origin: &expr.Origin{Affinity: 0.25}, Blob: must(entry.DecodeBlob(data, perBlob)), To: perBlob})
	}
	env := must(cel.NewEnv(
		cel.Variable("age", cel.DurationType), cel.Variable("affinity", cel.DoubleType), cel.Variable("features", cel.MapType(cel.StringType, cel.DoubleType)),
		cel.Function("log1p", cel.Overload("log1p", []*cel.Type{cel.DoubleType}, cel.DoubleType,
			cel.UnaryBinding(func(x ref.Val) ref.Val { return types.Double(math.Log1p(float64(x.(types.Double)))) }))),
		cel.Function("exp_decay", cel.Overload("exp_decay", []*cel.Type{cel.DurationType, cel.DurationType}, cel.DoubleType,
			cel.BinaryBinding(func(x, half ref.Val) ref.Val {
				return types.Double(math.Exp(-math.Ln2 * float64(x.(types.Duration).Duration) / float64(half.(types.Duration).Duration)))
			}))),
	))
	var terms []string
	for _, f := range m.Features {
		terms = append(terms, fmt.Sprintf("%f * %s", *f.Weight, f.Expr))
	}
	tree, issues := env.Compile(strings.Join(terms, " + "))
	c.program = must(env.Program(must(tree, issues.Err()), cel.EvalOptions(cel.OptOptimize)))
	return c
}

func TestRelevanceScoresAsCELsEvaluatorDoes(t *testing.T) {
	c := newContest()
	for i, got := range c.scorer.Sums(&c.batch) {
		if want, _, err := c.program.Eval(c.variables[i]); err != nil || math.Abs(got-want.Value().(float64)) > 1e-12 {
			t.Fatalf("activity %d: got %v, want %v, %v", i, got, want, err)
		}
	}
}

func BenchmarkScore(b *testing.B) {
	c := newContest()
	b.Run("compiled", func(b *testing.B) {
		for b.Loop() {
			c.scorer.Sums(&c.batch)
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*expr.BatchSize), "ns/activity")
	})
	b.Run("cel-go", func(b *testing.B) {
		for b.Loop() {
			for _, variables := range c.variables {
				if _, _, err := c.program.Eval(variables); err != nil {
					b.Fatal(err)
				}
			}
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*expr.BatchSize), "ns/activity")
	})
}
