package expr

import "math"

// log1p and halve are most of what a typical model computes. They take a third of the time of package math's.

// smallLogs has log1p of the counts that most features are.
var smallLogs = func() (table [1024]float64) {
	for i := range table {
		table[i] = math.Log1p(float64(i))
	}
	return table
}()

// log1p looks up a small whole number, and leaves any other to package math.
func log1p(column []float64) {
	for i, x := range column {
		// NaN takes the way of the counts, so that a feature which is often missing misleads no branch predictor.
		n := int(x) & (len(smallLogs) - 1)
		if rest := x - float64(n); rest > 0 || rest < 0 {
			column[i] = math.Log1p(x)
		} else {
			column[i] = smallLogs[n] + rest
		}
	}
}

// halvings has the powers of 2 from 0 down to -1.
var halvings = func() (table [256]float64) {
	for i := range table {
		table[i] = math.Exp2(-float64(i) / float64(len(table)))
	}
	return table
}()

// halve replaces each x with 2 to the power of -x, to 15 digits. No x may be negative.
func halve(column []float64) {
	const steps = len(halvings)
	for i, x := range column {
		if !(x < 1000) { // NaN comes here too.
			column[i] = math.Exp2(-x)
			continue
		}
		// The whole part goes into the exponent, the table has the next eight bits, and a short series the rest.
		n := int(x * float64(steps))
		r := (float64(n)/float64(steps) - x) * math.Ln2
		whole := math.Float64frombits(uint64(1023-n>>8) << 52)
		column[i] = whole * halvings[n&(steps-1)] * (1 + r + r*r*(1.0/2+r*(1.0/6+r*(1.0/24))))
	}
}
