package expr

import (
	"math"
	"strings"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// What cel-go's work comes to in steps, which are about 10 ns each.
const (
	// nodeSteps is for evaluating one node, and itemSteps for visiting one item of a list or a map.
	nodeSteps = 6
	itemSteps = 10
	// stepBytes is how many bytes are compared or hashed in one step, and copyBytes how many are copied or counted.
	// A byte that a function decodes or builds is a step of its own, which bounds memory too.
	stepBytes = 32
	copyBytes = 8
	// clauseSteps is for one value that format prints. A double can come to 400 digits.
	clauseSteps = 100
)

// A price returns the most steps that a function takes on some arguments, which may be of the wrong types.
// What it has to walk through to tell, it pays for as it goes.
type price func(m *meter, args []ref.Val) int

// prices has the functions for which [linearPrice] is too low, or far too high.
var prices = map[string]price{
	payForValue: func(m *meter, args []ref.Val) int { return m.measure(args[0]).bytes / copyBytes },
	payForTurn:  func(_ *meter, args []ref.Val) int { return int(args[1].(types.Int)) },
	payForRange: rangePrice,

	"dyn":                     free,
	"type":                    free,
	"first":                   free,
	"last":                    free,
	"value":                   free,
	"optional.of":             free,
	"optional.ofNonZeroValue": free,
	"hasValue":                func(m *meter, args []ref.Val) int { return linearPrice(m, args[1:]) },
	overloads.Matches:         free, // A pattern pays as it runs.

	operators.Equals:        comparisonPrice,
	operators.NotEquals:     comparisonPrice,
	operators.Less:          comparisonPrice,
	operators.LessEquals:    comparisonPrice,
	operators.Greater:       comparisonPrice,
	operators.GreaterEquals: comparisonPrice,
	overloads.StartsWith:    comparisonPrice,
	overloads.EndsWith:      comparisonPrice,
	operators.In:            membershipPrice,
	operators.Add:           additionPrice,
	operators.Modulo:        remainderPrice,
	overloads.Size:          func(_ *meter, args []ref.Val) int { return length(args[0]) / copyBytes },
	overloads.Contains:      containsPrice,

	"indexOf":         indexPrice,
	"lastIndexOf":     indexPrice,
	"replace":         replacePrice,
	"split":           splitPrice,
	"join":            joinPrice,
	"format":          formatPrice,
	"strings.quote":   func(_ *meter, args []ref.Val) int { return 2 * length(args[0]) },
	"sets.contains":   setsPrice,
	"sets.intersects": setsPrice,
	"sets.equivalent": func(m *meter, args []ref.Val) int { return 2 * setsPrice(m, args) },
}

func priceOf(function string) price {
	if p, ok := prices[function]; ok {
		return p
	}
	return linearPrice
}

// A size is all that a value holds, however deep.
type size struct{ items, bytes int }

// measure pays for the items of a value as it walks through them, so it stops at the limit.
func (m *meter) measure(v ref.Val) (total size) {
	add := func(item ref.Val) {
		m.pay(itemSteps)
		inner := m.measure(item)
		total.items += 1 + inner.items
		total.bytes += inner.bytes
	}
	switch v := v.(type) {
	case *types.Optional:
		if v.HasValue() {
			return m.measure(v.GetValue())
		}
	case traits.Lister:
		for i := range count(v) {
			add(v.Get(types.Int(i)))
		}
	case traits.Mapper:
		for keys := v.Iterator(); keys.HasNext() == types.True; {
			key := keys.Next()
			add(key)
			add(v.Get(key))
		}
	default:
		total.bytes = length(v)
	}
	return total
}

// length returns the bytes of a string or of bytes, and 0 for any other value.
func length(v ref.Val) int {
	switch v := v.(type) {
	case types.String:
		return len(v)
	case types.Bytes:
		return len(v)
	default:
		return 0
	}
}

// count returns the items of a list or a map, and 0 for any other value.
func count(v ref.Val) int {
	switch v := v.(type) {
	case traits.Lister:
		return int(v.Size().(types.Int))
	case traits.Mapper:
		return int(v.Size().(types.Int))
	default:
		return 0
	}
}

func free(*meter, []ref.Val) int { return 0 }

// linearPrice is that of a function which goes through its arguments once, and makes nothing much larger.
func linearPrice(m *meter, args []ref.Val) (steps int) {
	for _, arg := range args {
		steps += m.measure(arg).bytes
	}
	return steps
}

// rangePrice is for collecting the keys of a map, which a loop does even if it stops at the first.
func rangePrice(_ *meter, args []ref.Val) int {
	if _, ok := args[0].(traits.Mapper); ok {
		return count(args[0]) * itemSteps
	}
	return 0
}

// comparisonPrice is for what the two have in common at most. Lists and maps of different sizes differ at once.
func comparisonPrice(m *meter, args []ref.Val) int {
	a := args[0]
	b := args[1]
	switch {
	case length(a) > 0:
		return min(length(a), length(b)) / stepBytes
	case count(a) != count(b):
		return 0
	default:
		return m.measure(a).bytes / stepBytes
	}
}

// membershipPrice is for a comparison with each item of a list, or for one look-up in a map.
func membershipPrice(m *meter, args []ref.Val) int {
	needle := m.measure(args[0])
	steps := needle.items*itemSteps + needle.bytes/stepBytes
	if _, ok := args[1].(traits.Lister); ok {
		return count(args[1]) * (nodeSteps + steps)
	}
	return steps
}

// setsPrice is for comparing every item of one list with every item of the other.
func setsPrice(m *meter, args []ref.Val) int {
	a := m.measure(args[0])
	return (a.items*nodeSteps + a.bytes/stepBytes) * count(args[1])
}

func additionPrice(m *meter, args []ref.Val) int {
	switch args[0].(type) {
	case traits.MutableLister: // The macros map and filter add an item, which has been paid for.
		return 0
	case traits.Lister:
		return linearPrice(m, args) / copyBytes
	default:
		return length(args[0]) + length(args[1])
	}
}

// remainderPrice is for doubles, which are divided a bit at a time.
func remainderPrice(_ *meter, args []ref.Val) int {
	a, _ := asDouble(args[0])
	b, _ := asDouble(args[1])
	_, high := math.Frexp(float64(a))
	_, low := math.Frexp(float64(b))
	return 2 * max(high-low, 0)
}

// searchSteps is for [strings.Index], which at worst compares a long needle at every place.
func searchSteps(haystack, needle int) int { return haystack / stepBytes * (1 + needle/128) }

func containsPrice(_ *meter, args []ref.Val) int {
	return searchSteps(length(args[0]), length(args[1]))
}

// indexPrice is for a search that decodes both strings, and then compares them a character at a time.
func indexPrice(_ *meter, args []ref.Val) int {
	haystack := length(args[0])
	needle := length(args[1])
	return haystack + needle + max(haystack-needle, 0)*needle/(2*copyBytes)
}

// occurrences pays for counting the second argument in the first. If the call has an argument at the index
// limit, that caps the count.
func (m *meter) occurrences(args []ref.Val, limit int) int {
	haystack, _ := args[0].(types.String)
	needle, _ := args[1].(types.String)
	m.pay(len(haystack) + 3*searchSteps(len(haystack), len(needle))) // The function itself searches twice more.
	n := strings.Count(string(haystack), string(needle))
	if limit < len(args) {
		if most, ok := asDouble(args[limit]); ok && most >= 0 && most < types.Double(n) {
			return int(most)
		}
	}
	return n
}

func replacePrice(m *meter, args []ref.Val) int {
	return m.occurrences(args, 3) * (2 + length(args[2]))
}

func splitPrice(m *meter, args []ref.Val) int { return m.occurrences(args, 2) * nodeSteps }

func joinPrice(m *meter, args []ref.Val) int {
	steps := m.measure(args[0]).bytes
	if len(args) > 1 {
		steps += count(args[0]) * length(args[1])
	}
	return steps
}

func formatPrice(m *meter, args []ref.Val) int {
	values := m.measure(args[1])
	return length(args[0]) + values.items*clauseSteps + 2*values.bytes // In hexadecimal a byte is two.
}
