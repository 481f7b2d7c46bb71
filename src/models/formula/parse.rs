//! Parses the text of a formula into a [`Tape`], by recursive descent. This happens once, when a model file
//! is loaded. The grammar is:
//!
//! ```text
//! sum     = product { ("+" | "-") product }
//! product = signed { ("*" | "/") signed }
//! signed  = ("+" | "-") signed | atom [ "^" signed ]
//! atom    = number | name | name "(" sum { "," sum } ")" | "if" "(" test "," sum "," sum ")" | "(" sum ")"
//! test    = sum ("<" | "<=" | ">" | ">=" | "==" | "!=") sum
//! ```
//!
//! So `-x^2` means `-(x^2)`, and `a^b^c` means `a^(b^c)`. `**` is another spelling of `^`.

use super::tape::{BinaryOp, Tape, TapeNode, UnaryOp};
use crate::base::error::{quoted, suggest_nearest};

/// The deepest nesting of parentheses, signs and powers. It keeps the recursion from overflowing the stack.
const MAX_NESTING_DEPTH: usize = 100;
/// The longest formula. A regression on the most parameters that a model may have needs a third of this.
const MAX_FORMULA_BYTES: usize = 100_000;

const UNARY_FUNCTIONS: [(&str, UnaryOp); 15] = [
    ("sin", UnaryOp::Sin),
    ("cos", UnaryOp::Cos),
    ("tan", UnaryOp::Tan),
    ("asin", UnaryOp::Asin),
    ("acos", UnaryOp::Acos),
    ("atan", UnaryOp::Atan),
    ("sinh", UnaryOp::Sinh),
    ("cosh", UnaryOp::Cosh),
    ("tanh", UnaryOp::Tanh),
    ("sqrt", UnaryOp::Sqrt),
    ("exp", UnaryOp::Exp),
    ("ln", UnaryOp::Ln),
    ("log10", UnaryOp::Log10),
    ("abs", UnaryOp::Abs),
    ("wrap", UnaryOp::Wrap),
];
const BINARY_FUNCTIONS: [(&str, BinaryOp); 4] =
    [("atan2", BinaryOp::Atan2), ("hypot", BinaryOp::Hypot), ("min", BinaryOp::Min), ("max", BinaryOp::Max)];

/// Each comparison with its operator, and whether the operands are swapped. A longer token comes before its prefix.
const COMPARISONS: [(&str, BinaryOp, bool); 6] = [
    ("<=", BinaryOp::LessOrEqual, false),
    (">=", BinaryOp::LessOrEqual, true),
    ("<", BinaryOp::Less, false),
    (">", BinaryOp::Less, true),
    ("==", BinaryOp::Equal, false),
    ("!=", BinaryOp::NotEqual, false),
];

/// Returns whether `text` is an identifier: letters, digits and underscores, with no digit at the start.
pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_') && text.chars().all(is_name_character)
}

/// Returns the runs of letters, digits and underscores in `text`, which include every name that it uses as a formula.
pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character| !is_name_character(character))
}

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Appends the nodes for a name to a tape, and returns the index of the last. It returns an error message if the name is
/// not allowed in the formula.
pub(super) type NameResolver<'a> = dyn FnMut(&str, &mut Tape) -> Result<usize, String> + 'a;

/// Compiles `text`. An error is a message for the user, to which the caller adds the place in the file.
pub(super) fn parse(text: &str, resolve: &mut NameResolver<'_>) -> Result<Tape, String> {
    if text.len() > MAX_FORMULA_BYTES {
        return Err(format!("a formula has at most {MAX_FORMULA_BYTES} bytes"));
    }
    let mut parser = FormulaParser { rest: text, tape: Tape::default(), resolve, depth: 0 };
    parser.sum()?;
    if parser.rest.trim().is_empty() { Ok(parser.tape) } else { Err(parser.expected("an operator")) }
}

/// The state of the parser within one formula.
struct FormulaParser<'a, 'r> {
    /// The text that has not been consumed yet.
    rest: &'a str,
    tape: Tape,
    resolve: &'a mut NameResolver<'r>,
    /// The current nesting depth.
    depth: usize,
}

/// `sum`, `product`, `signed` and `atom` each parse the grammar rule of that name, append its operations to
/// the tape, and return the index of the node that holds its value.
impl FormulaParser<'_, '_> {
    /// Consumes `token` if it comes next, and returns whether it did.
    fn accept(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        let Some(rest) = self.rest.strip_prefix(token) else { return false };
        self.rest = rest;
        true
    }

    /// Consumes `token`, or fails if something else comes next.
    fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.accept(token) { Ok(()) } else { Err(self.expected(&quoted(token))) }
    }

    /// Returns the error message for a missing `what` at the current position.
    fn expected(&self, what: &str) -> String {
        match self.rest.trim() {
            "" => format!("expected {what} at the end"),
            rest if rest.starts_with(['<', '>', '?']) => {
                format!("expected {what} at {}; a condition is written as in if(a < b, 1, 0)", quoted(rest))
            }
            rest => format!("expected {what} at {}", quoted(rest)),
        }
    }

    /// Parses operands that are joined by any of the left-associative `operators`.
    fn left_associative(
        &mut self,
        operators: [(&str, BinaryOp); 2],
        operand: fn(&mut Self) -> Result<usize, String>,
    ) -> Result<usize, String> {
        let mut left = operand(self)?;
        while let Some(&(_, operator)) = operators.iter().find(|(token, _)| self.accept(token)) {
            let right = operand(self)?;
            left = self.tape.push(TapeNode::Binary(operator, left, right));
        }
        Ok(left)
    }

    fn sum(&mut self) -> Result<usize, String> {
        self.left_associative([("+", BinaryOp::Add), ("-", BinaryOp::Subtract)], Self::product)
    }

    fn product(&mut self) -> Result<usize, String> {
        self.left_associative([("*", BinaryOp::Multiply), ("/", BinaryOp::Divide)], Self::signed)
    }

    fn signed(&mut self) -> Result<usize, String> {
        self.depth += 1;
        if self.depth > MAX_NESTING_DEPTH {
            return Err(format!("it is nested more than {MAX_NESTING_DEPTH} deep"));
        }
        let node = if self.accept("+") {
            self.signed()?
        } else if self.accept("-") {
            let operand = self.signed()?;
            self.tape.push(TapeNode::Unary(UnaryOp::Negate, operand))
        } else {
            let base = self.atom()?;
            if self.accept("^") || self.accept("**") {
                let exponent = self.signed()?;
                self.tape.push(TapeNode::Binary(BinaryOp::Power, base, exponent))
            } else {
                base
            }
        };
        self.depth -= 1;
        Ok(node)
    }

    fn atom(&mut self) -> Result<usize, String> {
        if self.accept("(") {
            let inner = self.sum()?;
            self.expect(")")?;
            return Ok(inner);
        }
        let (name, rest) =
            self.rest.split_at(self.rest.find(|c| !is_name_character(c)).unwrap_or(self.rest.len()));
        let node = if is_name(name) {
            self.rest = rest;
            match name {
                _ if self.accept("(") => self.call(name)?,
                "pi" => TapeNode::Constant(std::f64::consts::PI),
                _ => return (self.resolve)(name, &mut self.tape),
            }
        } else {
            let (number, length) = (fast_float2::parse_partial::<f64, _>(self.rest).ok())
                .filter(|(number, _)| number.is_finite())
                .ok_or_else(|| self.expected("a number, a name or \"(\""))?;
            self.rest = &self.rest[length..];
            TapeNode::Constant(number)
        };
        Ok(self.tape.push(node))
    }

    /// Parses the arguments and the closing parenthesis of a call to the function `name`.
    fn call(&mut self, name: &str) -> Result<TapeNode, String> {
        let node = if let Some(&(_, function)) = UNARY_FUNCTIONS.iter().find(|known| known.0 == name) {
            TapeNode::Unary(function, self.sum()?)
        } else if let Some(&(_, function)) = BINARY_FUNCTIONS.iter().find(|known| known.0 == name) {
            let mut node = TapeNode::Binary(function, self.sum()?, self.next_argument()?);
            while matches!(function, BinaryOp::Min | BinaryOp::Max) && self.accept(",") {
                node = TapeNode::Binary(function, self.tape.push(node), self.sum()?);
            }
            node
        } else if name == "if" {
            let comparison = self.comparison()?;
            TapeNode::Conditional {
                comparison,
                if_true: self.next_argument()?,
                if_false: self.next_argument()?,
            }
        } else {
            let known = UNARY_FUNCTIONS
                .iter()
                .map(|known| known.0)
                .chain(BINARY_FUNCTIONS.iter().map(|known| known.0))
                .chain(["if"]);
            let hint = match name {
                "log" => "; write \"ln\" or \"log10\"".into(),
                _ => suggest_nearest(name, known),
            };
            return Err(format!("there is no function {}{hint}", quoted(name)));
        };
        self.expect(")")?;
        Ok(node)
    }

    fn next_argument(&mut self) -> Result<usize, String> {
        self.expect(",")?;
        self.sum()
    }

    /// Parses the grammar rule `test`.
    fn comparison(&mut self) -> Result<usize, String> {
        let left = self.sum()?;
        let Some(&(_, operator, is_swapped)) = COMPARISONS.iter().find(|(token, ..)| self.accept(token))
        else {
            return Err(self.expected("one of <, <=, >, >=, == and !="));
        };
        let right = self.sum()?;
        let (a, b) = if is_swapped { (right, left) } else { (left, right) };
        Ok(self.tape.push(TapeNode::Binary(operator, a, b)))
    }
}

#[cfg(test)]
mod tests {
    use super::super::tape::KnownValues;
    use super::*;

    fn tape(text: &str) -> Result<Tape, String> {
        parse(text, &mut |name, tape| {
            Ok(tape.push(match name {
                "time" => TapeNode::Time,
                _ => TapeNode::Variable { index: usize::from(name == "y"), to_radians: 1.0 },
            }))
        })
    }

    #[test]
    fn operators_have_the_usual_precedence() {
        for (text, value) in [
            ("-x^2", -9.0),
            ("2^x^2", 512.0),
            ("2^-1", 0.5),
            ("8/x/2*3", 4.0),
            ("1-x-1", -3.0),
            ("x**2*.5e1", 45.0),
            ("wrap(2 * pi) + wrap(x)", 3.0),
            ("min(5, x, 4) + max(x, -1)", 6.0),
            ("if(x < 3, 1, 0) + if(x <= 3, 2, 0) + if(x > 2, 4, 0) + if(x >= 4, 8, 0)", 6.0),
            ("if(x == 1 + 2, 1, 0) + if(x != 3, sqrt(-1), 2)", 3.0),
        ] {
            assert_eq!(tape(text).unwrap().evaluate(&[3.0], KnownValues::NONE).0, value, "{text}");
        }
    }

    #[test]
    fn derivatives_match_central_differences() {
        let unary = UNARY_FUNCTIONS.iter().map(|(name, _)| format!("{name}(x * y)"));
        for text in unary.chain(
            [
                "atan2(x, y)",
                "hypot(x, y)",
                "x^y",
                "(-x)^3 / y",
                "x - y + x",
                "min(x, y) * max(x, y^2)",
                "if(x > y, ln(-x), x * y)",
            ]
            .map(String::from),
        ) {
            let tape = tape(&text).unwrap();
            for (i, derivative) in tape.evaluate(&[0.3, 1.7], KnownValues::NONE).1 {
                let at = |step: f64| {
                    tape.evaluate(
                        &[0.3 + step * f64::from(i == 0), 1.7 + step * f64::from(i == 1)],
                        KnownValues::NONE,
                    )
                    .0
                };
                assert!((derivative - (at(1e-6) - at(-1e-6)) / 2e-6).abs() < 1e-8, "{text}");
            }
        }
    }

    #[test]
    fn linearity_is_detected_from_the_structure() {
        for (text, linear) in [
            ("2*x - y/3 + sin(2)", true),
            ("x*y", false),
            ("1/x", false),
            ("abs(x)", false),
            ("if(time > 1, x, 2 * y)", true),
            ("if(x > 1, 1, 2)", false),
        ] {
            assert_eq!(tape(text).unwrap().is_linear(), linear, "{text}");
        }
    }

    #[test]
    fn a_gradient_is_fixed_unless_known_values_scale_or_choose_it() {
        for (text, is_fixed) in
            [("x / 3 + sin(time)", true), ("x * time", false), ("if(time > 1, x, 0)", false)]
        {
            assert_eq!(tape(text).unwrap().has_fixed_gradient(), is_fixed, "{text}");
        }
    }

    #[test]
    fn a_missing_value_is_not_hidden_by_a_choice() {
        for text in ["min(time, 1)", "max(1, time)", "if(time < 1, 1, 2)"] {
            assert!(tape(text).unwrap().value(&[], KnownValues::NONE).is_nan(), "{text}");
        }
    }

    #[test]
    fn syntax_errors_name_their_cause() {
        let deep = "(".repeat(100_000);
        for (text, message) in [
            ("2 x", "operator"),
            ("(x", "\")\""),
            ("sinn(x)", "\"sin\""),
            ("x +", "at the end"),
            ("x > 0 ? 1 : 2", "if(a < b, 1, 0)"),
            ("if(x, 1, 2)", "one of <"),
            (&deep, "deep"),
        ] {
            assert!(tape(text).unwrap_err().contains(message), "{text}");
        }
    }
}
